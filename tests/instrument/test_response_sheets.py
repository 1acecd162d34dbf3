"""Band B2's response, in sheets that hold other bands or cells with no data."""

import numpy as np
import pytest

import tircal_stream as tc

MICRONS = np.round(np.arange(8, 13.001, 0.05), 2)
B1, B2 = (np.round(np.exp(-(((MICRONS - centre) / 0.3) ** 2)), 6) for centre in (8.7, 10.8))
LOW, HIGH = MICRONS < 9.8, MICRONS > 9.4


def table(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def outside(response, code):
    return [value if value else code for value in response]


def pairs(form, pad=""):
    first = [[*column[LOW], *[pad] * (HIGH.sum() - LOW.sum())] for column in (MICRONS, B1)]
    return table(form, *first, MICRONS[HIGH], B2[HIGH])


def load(folder, text, name="B2"):
    (folder / "r.csv").write_text(text, encoding="utf-8")
    band = f'[[bands]]\nname = "{name}"\nresponse = "r.csv"\n'
    (folder / "i.toml").write_text(f'name = "x"\ndetectors = 1\n{band}')
    return tc.load_instrument(folder / "i.toml").bands[0]


WIDE = table("{},{},{}", MICRONS, B1, B2)
STACKED = "# B1\n" + table("{} {}", MICRONS[LOW], B1[LOW]) + "# B2\n" + table("{} {}", MICRONS, B2)
LISTED = table("B1,{},{}", MICRONS, B1) + table("B2,{},{}", MICRONS, B2)
SHEETS = {
    "units": "wavelength,B1 (%),B2 (%)\n" + table("{},{},{}", MICRONS, 100 * B1, 100 * B2),
    "prefixes": "wavelength,RSR_B1,RSR_B2\n" + WIDE,
    "words": "Responses of B1 and B2,,\nWavelength,Band 01,Band 02\n" + WIDE,
    "numbers": "wavelength,1,2\n" + WIDE,
    "a longer name": "wavelength,B20,L8 B2\n" + WIDE,
    "an error column": "wl,B1,B2 mean,B2 std\n" + table("{},{},{},0.01", MICRONS, B1, B2),
    "a row of units": "wavelength,B1,B2\nnm,-,-\n" + table("{},{},{}", 1000 * MICRONS, B1, B2),
    "percent signs": "um;response\n" + table("{};{:.4%}", MICRONS, B2).replace(".", ","),
    "pairs": "Wavelength (um),B1,Wavelength (um),B2\n" + pairs("{},{},{},{}"),
    "pairs with a gap": "B1,,,B2,\nwl,rsr,,wl,rsr\n" + pairs("{},{},,{},{}"),
    "pairs named by their axes": "B1 wl\tRSR\tB2 wl\tRSR\n" + pairs("{}\t{}\t{}\t{}", -99),
    "pairs backwards": "B1,wavelength,B2,wavelength\n" + pairs("{1},{0},{3},{2}"),
    "listed": "band,wavelength,response\n" + LISTED,
    "listed by number": "channel,um,rsr\n" + LISTED.replace("B", ""),
    "listed without a header": LISTED,
    "stacked": STACKED,
    "stacked with headers": STACKED.replace("# B", "\nBand ").replace("\n8.0 ", "\num rsr\n8.0 "),
    "a numbered remark": table("{},{}", MICRONS, B2).replace("\n10.8,", "\n# run 2\n10.8,"),
    "a remark in a stack": STACKED.replace("\n10.8 ", "\n# lamp2\n10.8 "),
    "a row commented out": table("{},{}", MICRONS, B2).replace("\n10.8,", "\n#10.78,9\n10.8,"),
    "headings of two lines": '"Wavelength\n(um)","B1\n(%)","B2\n(%)"\n' + WIDE,
    "a remark": table("{},{}", MICRONS, B2).replace("\n10.8,", "\n# the grating changes\n10.8,"),
    **{
        f"{code!r} out of band": "wavelength,B1,B2\n"
        + table("{},{},{}", MICRONS, outside(B1, code), outside(B2, code))
        for code in ("", -99, -9999.0, -1, 9999, 9.96921e36, "NaN", "#N/A", "#NV", "-")
    },
}


def exact_radiance(kelvin):
    spectrum = 1.191042e8 / MICRONS**5 / np.expm1(14387.752 / MICRONS / kelvin)
    return np.trapezoid(spectrum * B2, MICRONS) / np.trapezoid(B2, MICRONS)


@pytest.mark.parametrize("name", SHEETS)
def test_the_band_is_found(tmp_path, name):
    band = load(tmp_path, SHEETS[name])
    assert band.wavelength == pytest.approx(10.8, abs=1e-5)
    assert band.radiance(220) == pytest.approx(exact_radiance(220), rel=1e-6)


def test_a_code_within_the_band_is_bridged_with_a_warning(tmp_path, caplog):
    band = load(tmp_path, table("{} {}", MICRONS, np.where(MICRONS == 10.55, -99, B2)))
    assert band.radiance(220) == pytest.approx(exact_radiance(220), rel=1e-4)
    assert "line 52" in caplog.text


def test_bands_under_plain_words_stay_apart_and_the_other_is_named(tmp_path, caplog):
    red, nir = table("{},{}", MICRONS[LOW], B1[LOW]), table("{},{}", MICRONS[~LOW], B2[~LOW])
    band = load(tmp_path, f"red\n{red}nir\n{nir}", "red")
    assert band.wavelength == pytest.approx(8.7, abs=1e-3)
    assert "line 39-103, is taken for another band's" in caplog.text
    with pytest.raises(tc.InputError, match="it holds red, nir"):
        load(tmp_path, f"red\n{red}nir\n{nir}", "green")


def test_codes_that_cut_a_band_short_are_named(tmp_path, caplog):
    load(tmp_path, table("{} {}", MICRONS, np.where(MICRONS > 11, -99, B2)))
    assert "line 62-101, has no response, which cuts the band short" in caplog.text


def test_blanks_between_a_leak_and_the_band_are_no_response(tmp_path):
    leak = np.where(MICRONS < 8.1, 0.01, np.where(B2 > 1e-3, B2, 0))
    band = load(tmp_path, "um,B1,B2\n" + table("{},{},{}", MICRONS, B1, outside(leak, "")))
    assert band.wavelength == pytest.approx(np.average(MICRONS, weights=leak), abs=2e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wavelength,B1,B3\n" + WIDE, "it holds b1, b3"),
        ("wavelength,B1,B2A\n" + WIDE, "it holds b1, b2a"),
        ("wavelength,B1\n" + table("{},{}", MICRONS, B1), "it holds b1"),
        ("wavelength,B1,B2\n" + table("{},{},", MICRONS, B1), "holds no data"),
        ("wavelength,B1,B2\n" + table("{},{}", MICRONS, B1), "holds no data"),
        ("wavelength,B1,B2\n" + table("{},{},-99", MICRONS, B1), "holds no data"),
        (STACKED.replace("B2", "B3"), "it holds b1, b3"),
        ("band,um,rsr\n" + table("B1,{},{}", MICRONS, B1), "it holds b1"),
        (table("{},{}", MICRONS, np.where(B2 > 0.5, -99, B2)), "too much of the band"),
    ],
    ids=lambda value: value[:20],
)
def test_a_band_that_is_absent_is_refused(tmp_path, text, message):
    with pytest.raises(tc.InputError, match=message):
        load(tmp_path, text)


def test_a_code_among_pairs_in_the_instrument_file_is_refused(tmp_path):
    band = '[[bands]]\nname = "b"\nwavelength = 11\nresponse = [[9, -99], [10, 1], [12, 1]]\n'
    (tmp_path / "i.toml").write_text(f'name = "x"\ndetectors = 1\n{band}'.replace("[9,", "[9.999,"))
    with pytest.raises(tc.InputError, match="-99"):
        tc.load_instrument(tmp_path / "i.toml")


def test_fit_response_takes_a_band(tmp_path, tircal):
    (tmp_path / "r.csv").write_text("wavelength,B1,B2\n" + WIDE)
    assert tircal("lab", "fit-response", tmp_path / "r.csv").refuses("b1, b2")
    assert "[10." in tircal("lab", "fit-response", tmp_path / "r.csv", "--band", "b2").out
