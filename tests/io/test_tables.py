"""Every kind of table gives the clean result, or names the line that it cannot use."""

import csv
import io
import random
import re
import tracemalloc

import numpy as np
import pytest

import tircal_stream as tc
from tests.table_kinds import KINDS
from tircal_stream import limits
from tircal_stream.instrument.detector_tables import read_flat_field, read_nonlinearity
from tircal_stream.io.tables.numbers import parse_number
from tircal_stream.io.tables.records import Column, read_records
from tircal_stream.io.tables.rows import DELIMITERS, split_rows

ROWS = 18
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def saved(rows, delimiter=",", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n", **options}).writerows(rows)
    return text.getvalue()


def typed(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def numbers_as(rows, write):
    return [[write(c) if re.fullmatch(r"-?\d+\.\d+(e.*)?", c) else c for c in row] for row in rows]


def commas(rows):
    return numbers_as(rows, lambda cell: cell.replace(".", ","))


def noted(rows, *notes, place=99):
    """With a column of notes, which are "ok" below those given."""
    column = ["note", *notes, *["ok"] * len(rows)]
    return [[*row[:place], note, *row[place:]] for row, note in zip(rows, column, strict=False)]


def inserted(rows, *cells, at=7):
    return [*rows[:at], list(cells), *rows[at:]]


# Each gives the clean result without a word.
VARIANTS = {
    "semicolons": lambda rows: saved(rows, ";"),
    "tabs": lambda rows: saved(rows, "\t"),
    "bars": lambda rows: saved(rows, "|"),
    "spaces": lambda rows: saved(rows, " "),
    "aligned": lambda rows: typed([[cell.rjust(22) for cell in row] for row in rows], ""),
    "a space after commas": lambda rows: typed(rows, ", "),
    "all quoted": lambda rows: saved(rows, quoting=csv.QUOTE_ALL),
    "decimal commas": lambda rows: "sep=;\n" + saved(commas(rows), ";"),
    "decimal commas and tabs": lambda rows: saved(commas(rows), "\t"),
    "quoted decimal commas": lambda rows: saved(commas(rows)),
    "exponents": lambda rows: saved(numbers_as(rows, lambda cell: f"{float(cell):.9E}")),
    "thousands": lambda rows: saved(numbers_as(rows, lambda cell: f"{float(cell):,}")),
    "a word processor's minus": lambda rows: saved(
        numbers_as(rows, lambda c: c.replace("-", "\u2212"))
    ),
    "UTF-16": lambda rows: saved(rows, "\t", lineterminator="\r\n").encode("utf-16"),
    "a byte-order mark": lambda rows: saved(rows).encode("utf-8-sig"),
    "Windows-1252": lambda rows: ("# 20 °C\n" + saved(rows)).encode("cp1252"),
    "old Mac line ends": lambda rows: saved(rows, lineterminator="\r"),
    "doubled line ends": lambda rows: saved(rows, lineterminator="\r\r\n"),
    "titles": lambda rows: 'Run "B, of May\n,,\nBy: the day shift\n' + saved(rows),
    "a title of two lines": lambda rows: saved([["Bench tests,\nsecond try", ""], *rows]),
    "many titles": lambda rows: "Made on the bench\n" * 300 + saved(rows),
    "many comments": lambda rows: "# gain = 1.5, lens 2\n" * 300 + saved(rows),
    "a header in a comment": lambda rows: "# " + saved(rows),
    "a comment among the rows": lambda rows: saved(inserted(rows, "# paused")),
    "empty rows": lambda rows: saved(inserted(inserted(rows, "", "", ""), at=3)) + ",,\n \n",
    "empty columns": lambda rows: saved([["", *row, "", ""] for row in rows]),
    "capitals": lambda rows: saved([[cell.upper() + " " for cell in rows[0]], *rows[1:]]),
    "columns reversed": lambda rows: saved([row[::-1] for row in rows]),
    "the header again": lambda rows: saved(inserted(rows, *rows[0])),
    "ditto marks": lambda rows: typed(noted(rows, "lens A", *'"""""')),
    "ditto marks first": lambda rows: typed(noted(rows, "lens A", *'""""', place=0)),
    "ditto marks twice": lambda rows: typed(noted(noted(rows, "a", *'"""'), "b", *'"""', place=0)),
    "an unclosed quote": lambda rows: typed(noted(rows, "ok", '"4 inch aperture')),
    "a quote closed by inches": lambda rows: typed(noted(rows, '"wide', "ok", 'now 4"'), "\t"),
    "notes of several lines": lambda rows: saved(
        noted(rows, 'cold, dry\n\n# then "warm", wet, windy')
    ),
    "such notes first": lambda rows: saved(noted(rows, "ok", "one\ntwo", "\nthree\n", place=0)),
    "a stray quote above a real one": lambda rows: typed(noted(rows, '"odd', "ok", '"a\nb"')),
}
# Each gives the clean result, and a warning that names this line.
REMARKS = {
    "a remark": (8, lambda rows: inserted(rows, "lamp was changed here")),
    "a short remark": (8, lambda rows: inserted(rows, "lamp changed")),
    "a footer": (ROWS + 2, lambda rows: [*rows, ["Measured by day"]]),
    "a total": (ROWS + 2, lambda rows: [*rows, ["Total", *rows[5][1:]]]),
}


def read(kind, folder, content):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.ravel(kind.read(folder / "t.csv"))


def named_lines(message):
    spans = re.findall(r"(?:line|row) ((?:\d+(?:-\d+)?(?:, )?)+)", message, re.IGNORECASE)
    ends = re.findall(r"(\d+)(?:-(\d+))?", " ".join(spans))
    return {line for first, last in ends for line in range(int(first), int(last or first) + 1)}


@every_kind
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_table_as_people_save_it_gives_the_clean_result(kind, variant, tmp_path, caplog):
    clean = read(kind, tmp_path, saved(rows := kind.cells(ROWS)))
    np.testing.assert_allclose(read(kind, tmp_path, VARIANTS[variant](rows)), clean, rtol=1e-9)
    assert not [message for message in caplog.messages if "is not UTF-8" not in message]


@every_kind
@pytest.mark.parametrize("remark", REMARKS)
def test_a_remark_is_named(kind, remark, tmp_path, caplog):
    line, add = REMARKS[remark]
    clean = read(kind, tmp_path, saved(rows := kind.cells(ROWS)))
    np.testing.assert_array_equal(read(kind, tmp_path, saved(add(rows))), clean)
    assert line in named_lines(caplog.text) or add(rows)[line - 1][0] in caplog.text


@every_kind
def test_a_spoilt_row_is_used_or_named(kind, tmp_path, caplog):
    clean, rng = read(kind, tmp_path, saved(kind.cells(ROWS))), random.Random(0)
    for trial in range(45):
        rows, line = kind.cells(ROWS), (2, 9, ROWS + 1)[trial % 3]
        row = rows[line - 1]
        form = rng.choice(['"{}', '{}"', '"', "ca. {}", "#{}", "{} or 7", "#REF!", "{}.1.", "x"])
        columns = rng.sample(range(len(row)), rng.choice([1, len(row)]))
        if line == 2 and len(columns) == len(row) and form[0].isalpha():
            continue  # words alone under the header are more headings
        for column in columns:
            row[column] = form.format(row[column])
        if kind is KINDS["match-ups"]:
            row[-2] = kind.cells(ROWS)[line - 1][-2]  # a bad date is named by its value
        caplog.clear()
        try:
            found = read(kind, tmp_path, typed(rows))
            if found.shape == clean.shape and np.array_equal(found, clean):
                continue
        except tc.InputError as error:
            caplog.handler.stream.write(str(error))
        assert line in named_lines(caplog.text), row


@pytest.mark.parametrize("delimiter", DELIMITERS)
def test_what_the_csv_module_writes_is_read_back(delimiter):
    rng = random.Random(1)
    pieces = ["a", "b c", '"', '""', "\n", f"x{delimiter}y", "#", "'"]
    for _ in range(300):
        rows = [
            [str(n), "".join(rng.choices(pieces, k=rng.randrange(6))).strip(), "0.5"]
            for n in range(4)
        ]
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        text = saved(rows, delimiter, quoting=quoting)
        assert [row.cells for row in split_rows(text, delimiter)] == rows


def test_lines_are_counted_through_a_cell_of_several():
    assert [row.line for row in split_rows('1,"a\nb"\n\n,\n \n,2,"\n,3,"\n4', ",")] == [1, 6, 7, 8]


def test_a_quotation_that_may_hide_a_row_is_named(tmp_path, caplog):
    (tmp_path / "t.csv").write_text('a,note\n1,"steps\nof,2,3"\n4,ok\n')
    assert len(read_records(tmp_path / "t.csv", "T", [Column("a")]).rows) == 2
    assert "line 2, opens a quotation" in caplog.text


@pytest.mark.parametrize(
    ("cell", "value", "unit"),
    [
        ("-1.5e-3", -0.0015, ""),
        ("1,5D2", 150, ""),
        (",5", 0.5, ""),
        ("5.", 5, ""),
        ("'12", 12, ""),
        ("\uff11\uff12", 12, ""),
        ("1\u202f234,5", 1234.5, ""),
        ("1\u2019234.5", 1234.5, ""),
        ("1.234,567", 1234.567, ""),
        ("1,234,567", 1234567, ""),
        ("1.234e3", 1234, ""),
        ("0,123", 0.123, ""),
        ("20 °C", 20, "°C"),
        ("8.5 W/m2/sr/um", 8.5, "W/m2/sr/um"),
        ("98%", 98, "%"),
    ],
)
def test_numbers(cell, value, unit):
    number = parse_number(cell)
    assert (number.value, number.unit, number.has_two_meanings) == (value, unit, False)


@pytest.mark.parametrize(
    "cell", ["", "1.2.3", "1,23,4", "1.234.5", "12 34", "1.5-", "20±1", "2024-06-01", "inf", "1_0"]
)
def test_what_is_no_number(cell):
    assert parse_number(cell) is None


READERS = {
    "detector\tflat": lambda path: read_flat_field(path)[0],
    "wavelength\tresponse": lambda path: KINDS["response"].read(path)[1][0],
    "a\tb": lambda path: read_records(path, "T", [Column("b")]).quantities("b", False)[0][0],
}


@pytest.mark.parametrize("header", READERS)
@pytest.mark.parametrize(
    ("others", "meaning"),
    [
        (["900,5", "800"], 1.2),
        (["900.5", "800"], 1200),
        (["900", "800"], None),
        (["0.95", "1.05"], None),
        (["1,300", "1,100"], None),
        (["900,5", "800.5"], None),
    ],
)
def test_1200_means_the_same_to_every_reader(tmp_path, caplog, header, others, meaning):
    first = 10 * header.startswith("wave")
    rows = [f"{first + n}\t{cell}" for n, cell in enumerate(["1,200", *others])]
    (path := tmp_path / "t.tsv").write_text("\n".join([header, *rows]))
    if meaning:
        assert READERS[header](path) == meaning
        assert ("read as 1200" in caplog.text) == (meaning == 1200)
    else:
        with pytest.raises(tc.InputError, match=r"line 2: '1,200' has two .* 1200 or as 1\.2000"):
            READERS[header](path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("detector,flat\n0,98\n1,101\n", [98, 101]),
        ("0,98\n1,101\n2,99\n", [98, 101, 99]),
        ("0,98\n1,01\n0,99\n", [0.98, 1.01, 0.99]),
        ("600,100,500\n350,100,500\n", [1, 0.5]),
        ("600 100 500\n350 100 500\n", [1, 0.5]),
        ("detector,flat,std\n1,0.5,0.01\n0,1.5,0.02\n", [1.5, 0.5]),
        ("dark,uniform field,flat image\n10,100,60\n10,100,135\n", [0.5, 1.25]),
        ("flat,offset,level\n60,10,100\n135,10,100\n", [0.5, 1.25]),
        (",0\n0,0.5\n1,1.5\n", [0.5, 1.5]),
        ("0 0.5 # edge, 2\n1 1.5#ok\n", [0.5, 1.5]),
    ],
)
def test_the_columns_of_a_detector_table(tmp_path, text, expected):
    (tmp_path / "t.csv").write_text(text)
    assert read_flat_field(tmp_path / "t.csv").tolist() == expected


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_nonlinearity, "1e-8\nNaN\n2e-8\n", "line 2: expected a number"),
        (read_nonlinearity, "n,a\n1,1e-8\n2,2e-8\n", "0, 1, 2"),
        (KINDS["response"].read, "um,response\n10.2,0.1\n10,5,0.3\n11,1,0.2\n", "line 3.*'10,5'"),
        (KINDS["response"].read, "cm-1,r\n900,0.1\n950,1\n1,000,0.2\n", "line 4.*'1,000'"),
        (KINDS["skin"].read, "skin,bulk\n1,2\nbulk,skin\n3,4\n", "line 3: it is a second header"),
        (KINDS["skin"].read, "skin,bulk\n1,2\nskin (C),bulk\n3,4\n", "line 3: it is a second"),
        (KINDS["skin"].read, "skin;bulk;v\n293,150;293,250;1.2\n", "'293,250' has two meanings"),
        (KINDS["skin"].read, "skin bulk air\n1 2 3\n4 5\n", "line 3: it lacks a cell"),
        (KINDS["frames"].read, "file,note\nf0.npy,a\nf7.npy,b\n", "line 3: there is no .* 'f7"),
        (KINDS["series"].read, "path,T\n" + "f0.npy,300\n" * 1025, "set points .* limit of 1,024"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, reader, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(tc.InputError, match=message):
        reader(tmp_path / "t.csv")


@pytest.mark.parametrize("delimiter", [",", ";", " ", "\t"])
def test_a_list_of_frames_may_have_columns_that_are_not_used(tmp_path, delimiter):
    rows = [["file", "latitude", "longitude"], ["f0.npy", "46.3", "6.2"], ["f1.npy", "46.4", "6.3"]]
    (tmp_path / "t.csv").write_text(typed(rows, delimiter))
    table = read_records(tmp_path / "t.csv", "T", [Column("path", ["file"])])
    assert [table.text(row, "path") for row in table.rows] == ["f0.npy", "f1.npy"]


def test_rows_that_sorting_left_above_the_header_are_named(tmp_path, caplog):
    rows = KINDS["skin"].cells(ROWS)
    read(KINDS["skin"], tmp_path, saved([*rows[1:4], rows[0], *rows[4:]]))
    assert named_lines(caplog.text) == {1, 2, 3}


def test_match_ups_beyond_those_of_the_first_line_all_count(tmp_path):
    kind = KINDS["match-ups"]
    used, gain, *_ = read(kind, tmp_path, saved(kind.cells(1500)))
    assert (used, gain) == (1500, pytest.approx(1, abs=1e-3))


@every_kind
def test_a_table_past_a_limit_is_refused(kind, tmp_path, monkeypatch):
    rows = kind.cells(ROWS)
    wide = [*rows[1], *["x"] * limits.TABLE_COLUMNS]
    with pytest.raises(tc.InputError, match=r"line 8: .* limit of 16,384 columns"):
        read(kind, tmp_path, saved(inserted(rows, *wide)))
    with pytest.raises(tc.InputError, match=r"line 2: .* limit of 32,767 characters"):
        read(kind, tmp_path, saved(noted(rows, "x" * (limits.CELL_CHARACTERS + 1))))
    monkeypatch.setattr(limits, "TABLE_ROWS", ROWS)
    with pytest.raises(tc.InputError, match=f"line {ROWS + 1}: .* limit of {ROWS} rows"):
        read(kind, tmp_path, saved(rows))


@every_kind
def test_a_huge_file_is_refused_before_it_is_read_whole(kind, tmp_path):
    read(kind, tmp_path, saved(kind.cells(ROWS)))
    with (tmp_path / "t.csv").open("ab") as file:
        file.truncate(25 * limits.TEXT_BYTES)
    tracemalloc.start()
    try:
        with pytest.raises(tc.InputError, match="larger than the limit"):
            kind.read(tmp_path / "t.csv")
        assert tracemalloc.get_traced_memory()[1] < 2 * limits.TEXT_BYTES
    finally:
        tracemalloc.stop()
