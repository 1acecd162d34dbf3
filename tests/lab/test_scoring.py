import pytest

# The weights and scores of the worked example in J. Tansock, "Calibration Considerations and
# Scoring the Quality of Calibration", CALCON 2024, in the order of the template's rows.
EXAMPLE_WEIGHTS = [int(halves) / 2 for halves in "002022122202222111211121111121"]
EXAMPLE_SCORES = "005044444303334323213443332342"
PLAIN = (
    "domain,parameter,weight,score\nSpatial,Focus,1,4\nspatial,Écart,0.5,2\nTemporal,Jitter,0.5,3\n"
)


@pytest.fixture
def score(tircal, tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return tircal("score", tmp_path / "sheet.csv", "--json")

    return run


def test_the_papers_example_on_the_template(score, tircal):
    header, *rows = tircal("score", "--template").out.splitlines()
    filled = [
        row.replace(",,,", f",{w},{s},")
        for row, w, s in zip(rows, EXAMPLE_WEIGHTS, EXAMPLE_SCORES, strict=True)
    ]
    result = score("\n".join([header, *filled])).json
    assert (result["score"], result["total_weight"]) == (pytest.approx(65 / 19.5), 19.5)
    assert result["domains"]["radiometric"] == pytest.approx(19 / 4.5)
    assert result["weakest"][0]["parameter"] == "In-band response"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\n" + PLAIN.replace(",", ";").replace("0.5", "0,5"), "cp1252"),
        (PLAIN.replace("0.5", '"0,5"').replace("\n", ",,\r"), "utf-8"),
        (
            "Scores and weights, by parameter\n,,,\n"
            + PLAIN.replace("score", " SCORE (0-5) ").replace("parameter", "Calibration Parameter")
            + ",,,\n,Total,2,6.5\n",
            "utf-8",
        ),
        (
            PLAIN.replace(",4", ",Good")
            .replace(",2", ",2 (basic)")
            .replace("0.5,3", "moderately important,intermediate"),
            "utf-8",
        ),
        (PLAIN + "Spectral,Not needed,0,\nSection heading\n", "utf-8"),
    ],
)
def test_sheets_as_spreadsheets_save_them(score, text, encoding):
    result = score(text, encoding).json
    assert result["score"] == 3.25
    assert result["domains"]["spatial"] == pytest.approx(10 / 3)
    assert [entry["parameter"] for entry in result["weakest"]] == ["Écart", "Jitter", "Focus"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace(",4", ",5.5"), ["row 2", "Focus", "0-5"]),
        (PLAIN.replace(",2", ",-1"), ["row 3", "0-5"]),
        (PLAIN.replace(",3", ","), ["row 4", "empty"]),
        (PLAIN.replace(",3", ",2 (good)"), ["row 4"]),
        (PLAIN.replace(",1,", ",4,"), ["weight of 4"]),
        (PLAIN.replace("score", "score,note").replace("0.5", "0,5"), ["row 3", "Quote"]),
        (PLAIN.replace("0.5", "0").replace(",1,", ",0,"), ["all weights are zero"]),
        (PLAIN.replace("weight", "w"), ["header"]),
    ],
)
def test_faulty_sheets(score, text, words):
    assert score(text).refuses(*words)


def test_the_template_never_replaces_a_sheet(tircal, tmp_path):
    assert tircal("score", "--template", tmp_path / "s.csv").code == 0
    assert tircal("score", tmp_path / "s.csv").refuses("no row has a weight")
    assert tircal("score", "--template", tmp_path / "s.csv").refuses("exists")


def test_merged_domain_cells_run_on(score):
    assert score(PLAIN.replace("spatial", "")).json["domains"] == score(PLAIN).json["domains"]


def test_a_domain_in_a_row_of_its_own_runs_on_without_a_warning(score):
    result = score("domain,parameter,weight,score\n# a, b, c, d\nSpatial,,,\n,Focus,1,4\n")
    assert (result.json["domains"], result.err) == ({"spatial": 4}, "")
