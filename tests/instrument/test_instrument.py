import re

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules, twins

MICRONS = np.array([10.0, 10.25, 10.5, 10.75, 11.0])
RESPONSE = np.array([-0.01, 0.75, 1.0, 0.5, 0.02])


def load(folder, text, encoding="utf-8"):
    (folder / "i.toml").write_bytes(text.encode(encoding))
    return tc.load_instrument(folder / "i.toml")


def load_response(folder, text, encoding="utf-8"):
    (folder / "r.csv").write_bytes(text.encode(encoding))
    return load(folder, 'name="x"\ndetectors=1\n[[bands]]\nname="b"\nresponse="r.csv"').band("b")


def rows(separator=",", axis=MICRONS, point="."):
    return "".join(
        f"{a:.12g}{separator}{r}\n".replace(".", point) for a, r in zip(axis, RESPONSE, strict=True)
    )


@pytest.mark.parametrize("preset", ["ecostress", "OTTER", "LisR"])
def test_band_models_match_the_twin_and_invert(preset):
    kelvin = np.linspace(150, 1400, 60).reshape(3, 20)
    for band in (band for band in tc.load_instrument(preset).bands if band.thermal):
        np.testing.assert_allclose(band.radiance(kelvin), twins.radiance(band, kelvin), rtol=1e-12)
        np.testing.assert_allclose(
            band.brightness_temperature(band.radiance(kelvin)), kelvin, atol=1e-7
        )
        assert isinstance(band.radiance(300), float)
        assert isinstance(band.brightness_temperature(9), float)
        assert np.isnan(band.brightness_temperature([0, -1, np.nan])).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    assert (
        load(tmp_path, f"# µm, °C\n{granules.TOY}".replace("\n", "\r\n"), encoding)
        == granules.toy()
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("detectors", "detector", "unknown key 'detector'. Did you mean 'detectors'"),
        ("bandwidth", "bandwith", "bands[0]: unknown key 'bandwith'. Did you mean 'bandwidth'"),
        ("[hot]", "[hot]\nemisivity=1", "Did you mean 'emissivity'"),
        ("8.6", "8600", "nm"),
        ("0.4", "400", "nm"),
        ("8.6", "8.6e-6", "µm"),
        ("8.6", "8,6", "decimals with a point"),
        ("8.6", "nan", "bands[0].wavelength"),
        ("8.6", '"8.6"', "Expected float"),
        ('name = "toy"', "", "'name' is required"),
        ('"b"', '"A"', "two bands are named"),
        ("[275, 305]", "[2, 32]", "Celsius"),
        ("[0, 32000]", "[32000, 0]", "valid_counts"),
        ("adc_bits = 14", "smooth_scans = 4", "odd"),
        ("adc_bits = 14", 'view_statistic = "avg"', "Choose from"),
        ("adc_bits = 14", 'kind = "frame"', "rows"),
        ("[hot]", "[hot]\nemissivity=0.9", "surround_temperature"),
        ("[hot]", "[hot]\nspace=true", "only the cold view"),
        ("bandwidth = 0.4", "bad_detectors=[8]", "0 to 7"),
        ("0.4", "0.4\nband_correction=[1,1]", "wavelength alone"),
        ("bandwidth = 0.4", 'response="none.csv"', "none.csv"),
    ],
)
def test_a_wrong_file_names_its_fault(tmp_path, old, new, message):
    with pytest.raises(tc.InputError, match=re.escape(message)):
        load(tmp_path, granules.TOY.replace(old, new))


def test_unknown_names_get_suggestions():
    with pytest.raises(tc.InputError, match="Did you mean 'ecostress'"):
        tc.load_instrument("ecostres")
    with pytest.raises(tc.InputError, match="no band 'tir9'"):
        tc.load_instrument("ecostress").band("tir9")
    assert tc.load_instrument("Ecostress").band("TIR4").name == "tir4"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (rows(), "utf-8"),
        ("# sampled every 100 nm, at 4 cm-1 resolution\n" + rows(), "utf-8"),
        ("2019 measurement\n" + rows(" "), "utf-8"),
        ("5\n" + rows(" "), "utf-8"),
        ("um,response,note\n" + rows().replace("\n", ",fine\n"), "utf-8"),
        ("Wavelength (um)  Wavenumber (cm-1)  Response\n" + rows("  950  "), "utf-8"),
        ("wavelength_um,response\n" + rows(), "utf-8-sig"),
        (("Wellenlänge (µm);Antwort\n" + rows(";", point=",")).replace("\n", "\r\n"), "cp1252"),
        ("wavelength\tresponse\n" + rows("\t", point=","), "utf-16"),
        ('Band "4, measured in 2018\n# 5 nm steps\n\num  rsr\n' + rows("   ") + "\nEnd\n", "utf-8"),
        (rows(" ", point=",").replace("\n", "\r"), "utf-8"),
        ("".join(reversed(rows().splitlines(True))), "utf-8"),
        ("Wavelength [nm],Response\n" + rows(axis=MICRONS * 1000), "utf-8"),
        ("# wavenumber (cm-1), response\n" + rows(", ", axis=1e4 / MICRONS), "utf-8"),
        ("cm⁻¹;R;\n;;\n" + rows(";", axis=1e4 / MICRONS).replace("\n", ";\n"), "utf-8"),
        ('"um","r"\n"' + rows('","', point=",").replace("\n", '"\n"')[:-1], "utf-8"),
        (
            ",wavelength,response\n"
            + "".join(f"{i},{r}" for i, r in enumerate(rows().splitlines(True))),
            "utf-8",
        ),
    ],
)
def test_response_tables_as_people_save_them(tmp_path, text, encoding):
    band = load_response(tmp_path, text, encoding)
    np.testing.assert_allclose(band.response, np.column_stack([MICRONS, RESPONSE]), rtol=1e-10)
    spectrum = 1.191042e8 / MICRONS**5 / np.expm1(14387.752 / MICRONS / 300)
    expected = np.trapezoid(spectrum * RESPONSE, MICRONS) / np.trapezoid(RESPONSE, MICRONS)
    assert band.radiance(300) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows(axis=MICRONS * 1000), "Name the unit in the header"),
        (rows().replace("0.75\n", "n/a\n"), "line 2"),
        (rows().replace("-0.01", "x"), "line 1"),
        (rows().replace("10,", "#N/A,", 1), "line 1"),
        (rows().replace(",0.02", ""), "line 5"),
        (rows(axis=MICRONS + 0.1, point=","), "4 columns"),
        (rows() + "10.5,0.3\n", "two different responses"),
        ("10,0\n11,0\n", "no positive response"),
        ("", "no rows"),
        ("PK\x03\x04", "workbook"),
        ("1,1\n" * 1_100_000, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_an_ambiguous_response_table_is_refused(tmp_path, text, message):
    with pytest.raises(tc.InputError, match=message):
        load_response(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    ["flat\n0.5\n1.25\n", "detector;flat\n1;1,25\n0;0,5\n", "FF,DC,UF\n60,10,100\n135,10,100\n"],
)
def test_flat_field_files(tmp_path, text):
    (tmp_path / "f.csv").write_text(text)
    band = 'name="s"\nkind="reflective"\nwavelength=1.6\nflat_field="f.csv"'
    assert load(tmp_path, f'name="x"\ndetectors=2\n[[bands]]\n{band}').bands[0].flat_field == (
        0.5,
        1.25,
    )


def test_a_printed_preset_loads_as_the_preset(tircal, tmp_path):
    assert load(tmp_path, tircal("instrument", "Otter").out) == tc.load_instrument("otter")
