"""Every kind of table at its usual size and at ten times that, odd shapes, and refusals."""

import logging
import os
import re
import tracemalloc
from contextlib import suppress
from functools import partial

import tircal_stream as tc
from benchmarks.timing import calling, process, race, target
from tests.table_kinds import KINDS
from tircal_stream import limits
from tircal_stream.product.reports.wording import table

_MOST_GROWTH = 15  # for ten times the input; a small table gains from the cache of parsed cells
_READ = """
import resource, sys
from pathlib import Path
import tircal_stream as tc
from tests.table_kinds import KINDS
resource.setrlimit(resource.RLIMIT_DATA, (500_000_000, 500_000_000))
try:
    KINDS[sys.argv[1]].read(Path(sys.argv[2]))
except tc.InputError as error:
    sys.exit(0 if sys.argv[3] and sys.argv[3] in str(error) else str(error))
sys.exit("It was not refused." if sys.argv[3] else 0)
"""


def _text(kind, rows):
    return "".join(",".join(row) + "\n" for row in kind.cells(rows))


def _with_notes(text, note):
    header, rows = text.split("\n", 1)
    return f"{header},note\n" + rows.replace("\n", f",{note}\n")


def _many_columns(text, count):
    header, rows = text.split("\n", 1)
    return header + ",other" * count + "\n" + rows.replace("\n", ",x" * count + "\n")


# Each makes a table of so many rows awkward in a way that grows with n.
_SHAPES = {
    "three decimals": lambda make, n: re.sub(r"(\.\d{3})\d", r"\1", make(n)),
    "columns": lambda make, n: _many_columns(make(20), n),
    "one wide row": lambda make, n: make(n) + "end" + ",x" * n,
    "titles": lambda make, n: "Made on the bench, by day\n" * n + make(20),
    "comments": lambda make, n: make(n).replace("\n", "\n# paused\n"),
    "remarks": lambda make, n: make(n).replace("\n", "\nthe lamp was changed\n"),
    "ditto marks": lambda make, n: _with_notes(make(n), '"'),
    "unclosed quotes": lambda make, n: _with_notes(make(n), '"4 inch'),
    "chained quotes": lambda make, n: _with_notes(make(n), 'x","y'),
    "a cell of many lines": lambda make, n: make(20) + '"' + "a, b\n" * n + '"',
    "long cells": lambda make, n: _with_notes(make(20), "1 (." * 2 * n),
    "long titles": lambda make, n: (
        "".join(f"{c * 5 * n}x\n" for c in ("1.", " ", "(", "cm ")) + make(20)
    ),
    "carriage returns": lambda make, n: make(20) + "\r" * 10 * n + "end",
}


def _many_bands(form, n):
    return "".join(form.format(b, f"10,0,B{b}", f"11,1,B{b}") for b in range(n))


_BANDS = {
    "side by side": lambda n: "um" + _many_bands(",B{}", n) + f"\n10{',0' * n}\n11{',1' * n}",
    "stacked": lambda n: "# title\n" * n + _many_bands("# B{}\n10 0\n11 1\n", n),
    "listed": lambda n: "um,response,band\n" + _many_bands("{1}\n{2}\n", n),
}


def _growth(kind, path, texts, repeats, may_refuse=False):
    """The CPU seconds and the peak of allocated bytes, for each of these texts."""

    def read(file):
        with suppress(*[tc.InputError] * may_refuse):
            kind.read(file)

    files = [path / f"{number}.csv" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_bytes(text.encode())
    costs, peaks = race({file: calling(partial(read, file)) for file in files}, repeats), []
    for file in files:
        tracemalloc.start()
        read(file)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return [costs[file].cpu for file in files], peaks


def _report(title, results):
    rows = [
        [name, *(f"{1e3 * each:.1f}" for each in cpu), *(f"{each / 1e6:.2f}" for each in peak)]
        for name, (cpu, peak) in results.items()
    ]
    print(f"\n{title}\n{table(('', 'CPU ms', 'tenfold', 'peak MB', 'tenfold'), rows)}")
    for index, what in enumerate(("time", "memory")):
        growth = {name: each[index][1] / each[index][0] for name, each in results.items()}
        worst = max(growth, key=growth.get)
        target(f"greatest growth in {what} ({worst})", growth[worst], most=_MOST_GROWTH)


def _usual(folder, repeats):
    results = {}
    for name, kind in KINDS.items():
        texts = [_text(kind, kind.usual_rows * times) for times in (1, 10)]
        results[f"{name}, {kind.usual_rows} rows"] = _growth(kind, folder, texts, repeats)
    _report("Each kind of table", results)


def _awkward(folder, repeats):
    """Three kinds stand for the ways to find columns. The others share their code."""
    results = {}
    for name in ("response", "flat field", "skin"):
        for shape, spoil in _SHAPES.items():
            texts = [spoil(partial(_text, KINDS[name]), n) for n in (300, 3000)]
            results[f"{name}: {shape}"] = _growth(KINDS[name], folder, texts, repeats, True)
    for form, make in _BANDS.items():
        kind, texts = KINDS["responses side by side"], [make(300), make(3000)]
        results[f"bands {form}"] = _growth(kind, folder, texts, repeats)
    _report("Awkward shapes, of size 300", results)


def _at_the_limits(folder):
    path, rows = folder / "large.csv", []

    def measure(what, name, refusal):
        cost = process("-c", _READ, name, path, refusal)
        rows.append([f"{name}: {what}", f"{cost.cpu:.2f}", f"{cost.peak / 1e6:.0f}"])

    for name in ("flat field", "skin"):
        for count in (20, limits.TABLE_ROWS - 1):
            path.write_text(_text(KINDS[name], count))
            measure(f"{count} rows", name, "")
        start = _text(KINDS[name], 20)
        for limit, text in {
            "bytes": start,
            "rows": start + "1,1\n" * 990_000,
            "columns": start + "1," * 1_990_000,
            "characters": start + "x" * 3_990_000,
        }.items():
            path.write_text(text)
            if limit == "bytes":
                os.truncate(path, 2500 * limits.TEXT_BYTES)
            measure(f"too many {limit}", name, limit)
    path.unlink()
    print(f"\nWhole processes, under a cap of 500 MB\n{table(('', 'CPU s', 'peak MB'), rows)}")


def run(work, repeats):
    (folder := work / "tables").mkdir(exist_ok=True)
    logging.disable(logging.WARNING)
    try:
        _usual(folder, repeats)
        _awkward(folder, min(repeats, 2))
        _at_the_limits(folder)
    finally:
        logging.disable(logging.NOTSET)
