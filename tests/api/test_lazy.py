import pickle

import numpy as np
import pytest
import xarray as xr

import tircal_stream as tc
from tests import granules

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "options", [{}, {"repair": True, "products": "uncertainty", "scans": "1:4"}]
)
def test_equals_the_product_in_memory_pickled_and_chunked(
    ecostress_raw, tmp_path, small_chunks, options
):
    before = granules.snapshot(ecostress_raw.parent)
    tc.calibrate(ecostress_raw, tmp_path / "out", **options)
    product = xr.open_zarr(tmp_path / "out").load()
    for dataset in (
        tc.open_dataset(ecostress_raw, **options),
        pickle.loads(pickle.dumps(tc.open_dataset(ecostress_raw, **options))),
        xr.open_dataset(ecostress_raw, engine="tircal", chunks={}, **options),
    ):
        with dataset:
            xr.testing.assert_equal(dataset, product)
            assert dataset.radiance.attrs == product.radiance.attrs
            assert set(dataset.coords) == set(product.coords)
    assert granules.snapshot(ecostress_raw.parent) == before


@pytest.mark.parametrize(
    "index",
    [
        {"band": 2, "y": 300, "x": 7, "scan": 1},
        {"y": slice(250, 900, 7), "x": slice(None, None, -3), "scan": slice(None, None, -2)},
        {"band": [4, 0, 0], "y": [1279, 3, 3, 700], "x": [5, 1], "detector": [9, 2]},
        {"y": slice(5, 5), "scan": []},
    ],
)
def test_indexing(ecostress_raw, tmp_path, index):
    tc.calibrate(ecostress_raw, tmp_path / "out")
    xr.testing.assert_equal(
        tc.open_dataset(ecostress_raw).isel(index),
        xr.open_zarr(tmp_path / "out").load().isel(index),
    )


def test_only_the_indexed_scans_are_read(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays(), counts={"chunks": (1, 40, 8, 2)})
    for scan in (0, 2, 3, 5):
        (tmp_path / f"raw/counts/c/{scan}/0/0/0").write_bytes(b"unreadable")
    dataset = tc.open_dataset(tmp_path / "raw", granules.toy())
    assert np.isfinite(dataset.brightness_temperature[:, [8, 15, 33]]).all()
    with pytest.raises(tc.ProcessingError, match="counts/c/2/0/0/0"):
        dataset.radiance[0, 16].load()


def test_a_product_is_not_raw_input(ecostress_raw, tmp_path):
    tc.calibrate(ecostress_raw, tmp_path / "out")
    with pytest.raises(tc.InputError, match="product, not a granule of raw counts"):
        tc.open_dataset(tmp_path / "out")


def test_changed_files_are_not_mixed_up_with_the_old(tmp_path):
    granules.write(tmp_path / "raw", granules.arrays())
    path = granules.toy_file(tmp_path)
    old = tc.open_dataset(tmp_path / "raw", path, chunks={})
    path.write_text(granules.TOY + "radiance_correction = [1, 1]")
    new = tc.open_dataset(tmp_path / "raw", path, chunks={})
    assert float((new - old).radiance.sel(band="b").mean()) == pytest.approx(1)
    pickled = pickle.dumps(tc.open_dataset(tmp_path / "raw", path))
    granules.write(tmp_path / "raw", granules.arrays(seed=1))
    with pytest.raises(tc.InputError, match="has changed"):
        pickle.loads(pickled).load()
