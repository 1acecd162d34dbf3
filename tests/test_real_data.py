import tomllib

import numpy as np
import pytest

import tircal_stream as tc
from tests import granules

NAMES = ["tir1", "tir2", "tir3", "tir4", "tir5"]


def test_avhrr_agrees_with_pygac(real_data, tircal, tmp_path):
    folder = real_data / "avhrr_tirosn"
    result = tircal(
        "calibrate",
        folder / "granule.zarr",
        tmp_path / "out",
        "--instrument",
        folder / "instrument.toml",
    )
    assert (result.code, result.err) == (0, "")
    product, pygac = granules.read(tmp_path / "out"), np.load(folder / "pygac_temperature.npy")
    known = np.isfinite(pygac)
    assert np.abs(product["brightness_temperature"] - pygac)[known].max() < 5e-4
    assert not product["quality"][known].any()
    np.testing.assert_array_equal(product["quality"] == 32, product["radiance"] <= 0)


@pytest.mark.parametrize("name", NAMES)
def test_preset_and_measured_response_agree_with_nasas_table(real_data, tmp_path, name):
    table = np.genfromtxt(
        real_data / "ecostress" / "nasa_temperature_table.csv", delimiter=",", names=True
    )
    table = table[(table[name] >= 200) & (table[name] <= 400)]
    response = (real_data / "ecostress" / f"response_{name}.csv").resolve().as_posix()
    (tmp_path / "i.toml").write_text(
        f'name="m"\ndetectors=1\n[[bands]]\nname="{name}"\nresponse="{response}"'
    )
    for instrument in ("ecostress", tmp_path / "i.toml"):
        found = tc.load_instrument(instrument).band(name).brightness_temperature(table["radiance"])
        assert np.abs(found - table[name]).max() < 2.5e-3


@pytest.mark.parametrize("name", NAMES)
def test_the_documented_command_refits_the_preset(real_data, tircal, name):
    printed = tircal("lab", "fit-response", real_data / "ecostress" / f"response_{name}.csv").out
    preset = tc.load_instrument("ecostress").band(name).quadrature
    np.testing.assert_allclose(tomllib.loads(printed)["quadrature"], preset, atol=2e-9)
