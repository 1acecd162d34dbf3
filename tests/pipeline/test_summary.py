"""What a run says of itself: the summary, its warnings, and the product's attributes."""

import json

import numpy as np
import pytest
import zarr

import tircal_stream as tc
from tests import exact, granules
from tests.exact import by_scan
from tests.granules import toy

RADIANCE = "W m-2 sr-1 um-1"
NO_FLAGS = {name.lower(): 0 for name in tc.Quality.__members__}


def run(folder, members, instrument=None, **options):
    raw = exact.store(folder, members)
    return tc.calibrate(raw, folder / "out", instrument=instrument or toy(), **options)


def attributes(folder, name=""):
    return dict(zarr.open(folder / "out" / name, mode="r").attrs)


def test_every_field_of_a_healthy_run(tmp_path, small_chunks):
    run(tmp_path / "first", exact.members(toy(), 9))  # so that no compiler is planned for
    calls = []
    options = {"scans": "1:8", "workers": 3, "progress": lambda *call: calls.append(call)}
    fields = run(tmp_path, exact.members(toy(), 9), **options).to_dict()
    seconds = fields.pop("seconds")
    assert 0 < fields.pop("cpu_seconds") < 4 * seconds + 0.1
    assert fields.pop("mpixels_per_second") == pytest.approx(560e-6 / seconds)
    assert 115e6 < fields.pop("planned_memory_bytes") < 150e6
    assert {"kernel", "encode", "write"} <= set(fields.pop("stage_seconds"))
    assert {finding["level"] for finding in fields.pop("findings")} == {"healthy"}
    assert fields == {
        "output": str(tmp_path / "out"),
        "kind": "scanner",
        "verdict": "healthy",
        "instrument": "toy",
        "bands": ["a", "b"],
        "scans": 7,
        "pixels": 560,
        "pixels_computed": 560,
        "workers": 3,
        "flag_counts": NO_FLAGS | {"good": 560},
        "band_flag_counts": {name: NO_FLAGS | {"good": 280} for name in "ab"},
        "dead_detectors": {},
        "noisy_detectors": {},
        "absent_chunks": [],
        "damaged_chunks": [],
        "warnings": [],
        "notes": [],
        "gain_excursions": {},
        "ground_offsets": {},
    }
    assert (calls[0], calls[-1]) == ((0, 560), (560, 560))
    assert calls == sorted(calls)


def test_flags_are_counted_by_band_and_missing_pixels_raise_no_alarm(
    tmp_path, tircal, small_chunks
):
    members = exact.members(toy(), 7)
    members["hot_counts"][3, :, 1] = members["hot_counts"][:, :, 2, 1] = np.nan
    members["counts"][3, 0, 1, 0] = members["counts"][0, :2, 2, 1] = np.nan
    members["counts"][6, :3, 5, 0], members["counts"][6, 0, 6, 1] = 31500, 500
    summary = run(tmp_path, members)
    assert summary.band_flag_counts == {
        "a": NO_FLAGS | {"good": 272, "missing": 1, "saturated": 3, "fallback_calibration": 4},
        "b": NO_FLAGS
        | {"good": 239, "missing": 2, "uncalibrated": 35}
        | {"fallback_calibration": 5, "nonpositive_radiance": 1},
    }
    assert summary.warnings == [
        "No usable coefficients for 33 pixels, in b.",
        "A fallback calibration for 9 pixels, in a, b.",
    ]
    assert tircal("info", tmp_path / "out", "--json").json["flag_counts"] == summary.flag_counts


@pytest.mark.parametrize("everything", [False, True])
def test_one_empty_band_is_a_note_and_all_of_them_a_warning(tmp_path, everything):
    members = exact.members(toy())
    members["counts"][..., 0 if everything else 1 :] = np.nan
    summary = run(tmp_path, members)
    assert summary.notes == ["No data in b: all fill."] * (not everything)
    assert [w.split(":")[0] for w in summary.warnings] == ["Every pixel is missing"] * everything


def test_dead_is_most_scans_without_contrast_and_noisy_is_thrice_the_median(tmp_path, small_chunks):
    instrument = toy({"bad_detectors": [7]}, max_gap_scans=0)
    gain, noise = np.ones((6, 1, 8, 2)), np.full((6, 1, 8, 2), 2.0)
    gain[:4, :, 0, 0] = gain[3:, :, 1, 0] = gain[:, :, 7] = 0
    noise[:, :, 2, 1], noise[:, :, 3, 1], noise[0, :, 4, 1] = 5.9, 6.1, 15
    summary = run(tmp_path, exact.members(instrument, 6, gain, noise=noise), instrument)
    assert (summary.dead_detectors, summary.noisy_detectors) == ({"a": [0]}, {"b": [3, 4]})
    assert summary.warnings[1:] == [
        "Found 1 dead detector, in a.",
        "Found 2 noisy detectors, in b.",
    ]
    suspects = json.loads(attributes(tmp_path)["suspect_detectors"])
    assert suspects == {"dead": {"a": [0]}, "noisy": {"b": [3, 4]}}


@pytest.mark.parametrize(
    ("falling", "keys", "warned"),
    [(5, {}, True), (4, {}, False), (8, {"cold": {"space": True}}, False)],
)
def test_falling_counts_are_remarked_on_if_most_detectors_have_them(
    tmp_path, falling, keys, warned
):
    gain = np.ones((8, 2))
    gain[:falling, 1] = -0.5
    summary = run(tmp_path, exact.members(toy(), gain=gain, dark=10000), toy(**keys))
    expected = ["Counts fall as radiance rises in b"] * warned
    assert [warning.split(".")[0] for warning in summary.warnings] == expected


def test_excursions_are_those_over_one_and_a_half_percent_that_touch_the_scans(tmp_path):
    departure = np.zeros((200, 1, 1, 2))
    departure[20:40, ..., 0], departure[100:120, ..., 0] = 0.016, -0.03
    departure[150:170, ..., 1] = 0.014
    raw = exact.store(tmp_path, exact.members(toy(), 200, 1 / (1 + departure)))

    def found(scans):
        options = {"instrument": toy(), "products": "coefficients", "overwrite": True}
        summary = tc.calibrate(raw, tmp_path / "out", scans=scans, **options)
        excursions = summary.to_dict()["gain_excursions"]
        assert json.loads(attributes(tmp_path)["gain_excursions"]) == excursions
        return excursions, summary.warnings

    excursions, [warning] = found("39:101")
    assert excursions == {
        "a": [
            {"first_scan": 20, "last_scan": 39, "departure": pytest.approx(0.016)},
            {"first_scan": 100, "last_scan": 119, "departure": pytest.approx(-0.03)},
        ]
    }
    assert warning.startswith("A gain excursion: a by -3.0% in scans 100 to 119. If that is stray")
    assert found("40:100") == found("120:") == ({}, [])


def test_denied_readings_are_counted_within_the_scans_asked_for(tmp_path, caplog):
    members = exact.members(toy(), 70)
    members["hot_temperature"][25:45] = np.nan
    members["hot_counts"] += by_scan(np.isnan(members["hot_temperature"])) * [0, 30]
    warning = run(tmp_path, members, scans="30:40").warnings[0]
    assert warning.startswith(
        "The gain of b does not bear out the blackbody temperatures in 10 scans"
    )
    caplog.clear()
    exact.images(tmp_path / "raw", toy(), scans="30:40")
    assert caplog.messages == [warning]


def test_absent_and_damaged_chunks_are_listed(tmp_path, caplog):
    raw = exact.store(tmp_path, granules.arrays(), counts={"chunks": (1, 40, 8, 2)})
    keys = [f"counts/c/{scan}/0/0/0" for scan in range(5)]
    for key in keys[:4]:
        (raw / key).unlink()
    (raw / keys[4]).write_bytes(b"not a chunk")
    summary = tc.calibrate(raw, tmp_path / "out", instrument=toy(), on_error="flag")
    assert (summary.absent_chunks, summary.damaged_chunks) == (keys[:4], keys[4:])
    assert summary.warnings == [
        f"Treated 4 absent input chunks as missing: {', '.join(keys[:3])}, ....",
        f"Treated 1 undecodable input chunk as missing: {keys[4]}.",
    ]
    caplog.clear()
    assert exact.flags_by_scan(raw, toy(), on_error="flag")[:5] == [1] * 5
    assert caplog.messages == summary.warnings


def test_the_root_attributes_say_how_the_product_was_made(tmp_path):
    bands = [{"name": "a", "wavelength": 8.6, "laboratory_table": True}]
    bands += [{"name": "b", "wavelength": 11}, {"name": "c", "wavelength": 12}]
    tables = exact.write_tables(tmp_path / "cal", toy(bands=bands[:2]), planck="center")
    bands[2]["laboratory_table"] = True
    used = {"planck": "center", "repair": True, "packed": False, "compressor": "zstd"}
    used |= {"zarr_format": 2, "on_error": "flag", "products": ["radiance"], "scans": [1, 3]}
    instrument = toy(bands=bands)
    summary = run(tmp_path, exact.members(instrument), instrument, calibration=tables, **used)
    found = attributes(tmp_path)
    assert json.loads(found["options"]) == used | {
        "bands": ["a", "b", "c"],
        "register": False,
        "average_lines": 1,
    }
    assert found["comment"] == summary.warnings[0]
    assert found["comment"].startswith("No laboratory table for c:")
    assert f"calibrate {tmp_path / 'raw'}" in found["history"]
    assert tc.__version__ in found["software"]
    expected = {
        "Conventions": "CF-1.11",
        "title": "toy calibrated radiance and brightness temperature",
        "tircal_version": tc.__version__,
        "source": str(tmp_path / "raw"),
        "instrument": "toy",
        "columns": 5,
        "calibration": str(tables),
        "calibration_checksum": zarr.open_group(tables).attrs["checksum"],
        "table_bands": '["a"]',
    }
    assert {name: found[name] for name in expected} == expected


def test_each_variable_has_its_type_units_and_cf_attributes(tmp_path):
    instrument = toy(bands=[exact.UNLIT, {"name": "a", "wavelength": 11}])
    run(tmp_path, exact.members(instrument), instrument, products="uncertainty")
    arrays = dict(zarr.open_group(tmp_path / "out", mode="r").arrays())
    radiance, kelvin = "toa_outgoing_radiance_per_unit_wavelength", "toa_brightness_temperature"
    expected = {
        "radiance": ("float32", RADIANCE, radiance),
        "radiance_uncertainty": ("float32", RADIANCE, f"{radiance} standard_error"),
        "brightness_temperature": ("float32", "K", kelvin),
        "brightness_temperature_uncertainty": ("float32", "K", f"{kelvin} standard_error"),
        "quality": ("uint8", None, "quality_flag"),
        "reflective_quality": ("uint8", None, "quality_flag"),
        "corrected_counts": ("float32", "1", None),
        "gain": ("float64", RADIANCE, None),
        "offset": ("float64", RADIANCE, None),
        "nedt": ("float64", "K", None),
        "cold_temperature": ("float64", "K", None),
        "hot_temperature": ("float64", "K", None),
        "wavelength": ("float64", "um", "sensor_band_central_radiation_wavelength"),
        "scan": ("int64", None, None),
    }
    assert set(arrays) == {*expected, "band", "reflective_band"}
    for name, facts in expected.items():
        own = arrays[name].attrs
        assert (arrays[name].dtype, own.get("units"), own.get("standard_name")) == facts, name
        assert (own.get("coordinates") == "wavelength") == (
            arrays[name].ndim == 3 and name not in ("corrected_counts", "reflective_quality")
        )
    for name in ("radiance", "brightness_temperature"):
        assert arrays[name].attrs["ancillary_variables"] == f"{name}_uncertainty quality"
    assert arrays["corrected_counts"].attrs["ancillary_variables"] == "reflective_quality"
    assert arrays["nedt"].attrs["reference_temperature"] == 300
    assert arrays["quality"].fill_value == tc.Quality.MISSING


def test_nedt_is_carried_through_the_radiance_correction(tmp_path):
    instrument = toy({"radiance_correction": [0.5, 0.8, 0.02]})
    run(tmp_path, exact.members(instrument), instrument)
    for band, nedt in zip(instrument.bands, granules.read(tmp_path / "out")["nedt"], strict=True):
        linear = np.roots([0.02, 0.8, 0.5 - band.radiance(300)]).max()
        noise = exact.NOISE / exact.RESPONSIVITY * (0.8 + 0.04 * linear)
        np.testing.assert_allclose(nedt, noise / exact.slope(band, 300), rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        ({"products": "Brightness_Temperature, "}, {"products": ["temperature"]}),
        ({"products": ["uncertainty", "radiance"]}, {"products": ["radiance", "uncertainty"]}),
        (
            {"products": "coefficients", "bands": "B"},
            {"products": ["coefficients"], "bands": ["b"]},
        ),
        ({"scans": "-2:", "compressor": "NONE"}, {"scans": [1, 3], "compressor": "none"}),
        ({"scans": range(1, 9), "bands": ["b", "a"]}, {"scans": [1, 3], "bands": ["a", "b"]}),
        ({}, {"planck": "band", "compressor": "fast", "zarr_format": 3, "on_error": "stop"}),
    ],
)
def test_options_are_recorded_in_one_form(tmp_path, given, recorded):
    run(tmp_path, exact.members(toy()), **given)
    options = json.loads(attributes(tmp_path)["options"])
    assert {name: options[name] for name in recorded} == recorded


def test_options_that_mean_nothing_are_refused(tmp_path):
    raw = exact.store(tmp_path, exact.members(toy(), views=1))
    for options, cause in [
        ({"scans": slice(0, 3, 2)}, "must be START:STOP"),
        ({"scans": (0.5, 2)}, "must be START:STOP"),
        ({"scans": "3:"}, "selects none of the 3"),
        ({"bands": " , "}, "bands is empty"),
        ({"bands": [1]}, "must be names"),
        ({"workers": 0}, "1 or more"),
        ({"workers": 1.5}, "whole number"),
        ({"overwrite": True, "resume": True}, "not both"),
        ({"products": "uncertainty"}, "one view of each blackbody"),
        ({"max_memory": "100MiB"}, "of 105 MB is too small"),
        ({"max_memory": "0.1 gb"}, "of 100 MB is too small"),
    ]:
        with pytest.raises(tc.InputError, match=cause):
            tc.calibrate(raw, tmp_path / "out", instrument=toy(), **options)
    assert not (tmp_path / "out").exists()
