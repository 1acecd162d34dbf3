"""Whole-granule peers, each its own process: python -m benchmarks.peers NAME RAW OUT [OURS]

They write the same images as we do, in the same chunks and format (Blosc's LZ4), on two threads.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr

from benchmarks import peer_maths
from tircal_stream import load_instrument

INSTRUMENT = load_instrument("ecostress")
POLYNOMIALS = {b.name: peer_maths.band_polynomial(b) for b in INSTRUMENT.bands if b.thermal}
CODEC = zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle", blocksize=1 << 18)
THREADS = 2
IMAGES = {
    True: {"radiance": "f4", "quality": "u1", "brightness_temperature": "f4"},
    False: {"corrected_counts": "f4", "reflective_quality": "u1"},
}


def coefficients(raw):
    """(gain, offset) for each band, each (scan, detector)."""
    views = [np.asarray(raw[name]) for name in ("cold_counts", "hot_counts")]
    means = [v.mean(axis=1).reshape(v.shape[0], *v.shape[2:4], -1).sum(axis=-1) for v in views]
    kelvins = [np.asarray(raw[n]).mean(axis=1) for n in ("cold_temperature", "hot_temperature")]
    return [
        peer_maths.two_point(band, means[0][..., index], means[1][..., index], *kelvins)
        for index, band in enumerate(INSTRUMENT.bands)
    ]


def create_images(out, scans, detectors, columns):
    return {
        name: out.create_array(
            name,
            shape=(5 if thermal else 1, scans * detectors, columns),
            chunks=(1, detectors, columns),
            dtype=dtype,
            compressors=CODEC,
            config={"write_empty_chunks": True},
        )
        for thermal, images in IMAGES.items()
        for name, dtype in images.items()
    }


def plain_numpy(raw_path, out_path):
    """A loop over scans, on a thread pool, through zarr-python."""
    raw, out = zarr.open_group(raw_path, mode="r"), zarr.create_group(out_path)
    counts, lines = raw["counts"], coefficients(raw)
    (scans, detectors), image_order = (
        lines[0][0].shape,
        counts.metadata.dimension_names[0] == "band",
    )
    columns = counts.shape[-1 if image_order else 1]
    arrays = create_images(out, scans, detectors, columns)
    for index, name in enumerate(("gain", "offset")):
        out.create_array(
            name, data=np.stack([pair[index] for pair in lines[1:]]), compressors=CODEC
        )

    def one_scan(scan):
        rows = slice(scan * detectors, (scan + 1) * detectors)
        cube = counts[:, rows] if image_order else counts[scan].swapaxes(0, 2)
        for index, (band, (gain, offset)) in enumerate(zip(INSTRUMENT.bands, lines, strict=True)):
            polynomial = POLYNOMIALS.get(band.name)
            results = peer_maths.calibrate(
                cube[index], gain[scan], offset[scan], band, polynomial, INSTRUMENT
            )
            for name, values in zip(IMAGES[band.thermal], results, strict=True):
                arrays[name][index - band.thermal, rows] = values

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(one_scan, range(scans)))


def xarray_dask(raw_path, out_path, packed_like=None):
    """One blockwise NumPy function for each band, which is far faster than chained expressions."""
    import dask
    import xarray as xr

    dask.config.set(scheduler="threads", num_workers=THREADS)
    raw = xr.open_zarr(raw_path, mask_and_scale=False, consolidated=False)
    lines, counts = coefficients(raw), raw.counts
    if "line" in counts.dims:
        by_scan = counts.data.reshape(len(lines), *lines[0][0].shape, -1)
        counts = xr.DataArray(by_scan, dims=("band", "scan", "detector", "column"))
    core, images = ["detector", "column", *({"tdi"} & set(counts.dims))], {}
    for index, (band, pair) in enumerate(zip(INSTRUMENT.bands, lines, strict=True)):
        kinds = IMAGES[band.thermal]
        results = xr.apply_ufunc(
            peer_maths.calibrate,
            counts.isel(band=index),
            *(xr.DataArray(values, dims=("scan", "detector")) for values in pair),
            kwargs={
                "band": band,
                "polynomial": POLYNOMIALS.get(band.name),
                "instrument": INSTRUMENT,
            },
            input_core_dims=[core, ["detector"], ["detector"]],
            output_core_dims=[core[:2]] * len(kinds),
            output_dtypes=list(kinds.values()),
            dask="parallelized",
        )
        for name, result in zip(kinds, results, strict=True):
            images.setdefault(name, []).append(result.data.reshape(-1, result.sizes["column"]))
    product = xr.Dataset(
        {
            name: (("band" if len(bands) > 1 else "reflective_band", "y", "x"), np.stack(bands))
            for name, bands in images.items()
        }
    )
    for index, name in enumerate(("gain", "offset")):
        product[name] = ("band", "scan", "detector"), np.stack([pair[index] for pair in lines[1:]])
    encoding = {name: {"compressors": [CODEC]} for name in product}
    for name, array in zarr.open_group(packed_like, mode="r").arrays() if packed_like else ():
        if "scale_factor" in array.attrs:
            packing = {key: np.float32(array.attrs[key]) for key in ("scale_factor", "add_offset")}
            encoding[name] |= {"dtype": "uint16", "_FillValue": 65535, **packing}
    product.to_zarr(out_path, encoding=encoding, consolidated=False, write_empty_chunks=True)


if __name__ == "__main__":
    {"numpy": plain_numpy, "xarray": xarray_dask}[sys.argv[1]](*sys.argv[2:])
