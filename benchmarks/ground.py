"""The archive and the map. Run as a program, with PRODUCT OURS OUT, it is the peer."""

import shutil
import sys

import numpy as np
import rasterio
import shapely
import zarr
from rasterio import warp
from rasterio.control import GroundControlPoint

import tircal_stream as tc
from benchmarks.timing import calling, process, race, show, target
from tircal_stream import simulate
from tircal_stream.geo import grids
from tircal_stream.geo.archive import index
from tircal_stream.geo.geolocation import earth, poses
from tircal_stream.instrument.loading import from_definition
from tircal_stream.readers.decoding.times import UNIX_SECONDS
from tircal_stream.simulate.scenario import Flight

FRAMES, MATCHED_FRAMES = 1000, 20


def archive(work, repeats):
    """A million frames, two seconds apart, along an orbit like the space station's."""
    path = work / "archive.db"
    for store in range(0 if path.exists() else 100):
        seconds = 2.0 * np.arange(10_000 * store, 10_000 * (store + 1))
        angle, tilt = 2 * np.pi * seconds / 5570, np.radians(51.6)
        latitude = np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))
        longitude = np.degrees(np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle)))
        longitude = (longitude - seconds / 236 + 180) % 359.7 - 180
        outlines = shapely.to_wkb(shapely.box(longitude, latitude, longitude + 0.3, latitude + 0.2))
        entries = [
            index.Entry(frame, time, time, outline, "{}")
            for frame, (time, outline) in enumerate(zip(1.7e9 + seconds, outlines, strict=True))
        ]
        index.add(path, f"store-{store}", {"kind": "raw", "instrument": "lisr"}, entries)
    queries = {
        "a box of 2 degrees": {"bbox": "10,45,12,47"},
        "across the antimeridian": {"bbox": "179,-18,-179,-16"},
        "ten minutes": {"start": "2023-11-20T12:00", "end": "2023-11-20T12:10"},
        "a country in a day": {"bbox": "6,47,15,55", "start": "2023-11-20", "end": "2023-11-20"},
    }
    calls = {name: lambda q=query: tc.archive_find(path, **q) for name, query in queries.items()}
    costs = race(
        {f"{n}: {len(c()['features'])} frames": calling(c) for n, c in calls.items()}, repeats
    )
    show("Searches in a million frames", costs)
    target("seconds for the slowest", max(cost.wall for cost in costs.values()), most=0.1)


def _flown(work, frames):
    """A product of one long strip. It repeats its frames, as simulating them all takes long."""
    definition = tc.load_instrument("lisr").definition()
    bands = [band | {"fixed_calibration": [0, 0.001]} for band in definition["bands"]]
    camera = from_definition(definition | {"bands": bands, "valid_counts": [0, 32767]})
    scenario = simulate.Scenario("lisr", frames, flight=Flight(latitude=10, heading=0))
    model = simulate.build(scenario, camera)
    some = [model.frame(frame) for frame in range(MATCHED_FRAMES)]
    raw = zarr.open_group(work / "flight.zarr", mode="w")
    raw.create_array("counts", data=np.resize(some, (frames, 256, 320)), chunks=(10, 256, 320))
    raw.create_array("position", data=model.overpass.positions)
    raw.create_array("attitude", data=model.overpass.stated_attitudes)
    raw.create_array("frame_time", data=model.overpass.seconds, attributes={"units": UNIX_SECONDS})
    tc.calibrate(work / "flight.zarr", work / "flown.zarr", instrument=camera, overwrite=True)
    return work / "flown.zarr"


def maps(work, repeats):
    product, ours, theirs = _flown(work, FRAMES), work / "ours.tif", work / "gdal.tif"
    command = ("-m", "tircal_stream", "map", product, "--overwrite")
    costs = race(
        {
            "tircal map, with flags": lambda: process(*command, ours),
            "GDAL's warp, without": lambda: process("-m", __name__, product, ours, theirs),
        },
        repeats,
    )
    with rasterio.open(ours) as own, rasterio.open(theirs) as other:
        part = ((own.height - 1500, own.height), (0, own.width))
        assert np.nanmedian(np.abs(own.read(window=part) - other.read(window=part))) < 0.1
    show(f"{FRAMES:,} frames of LisR; the maps agree", costs)
    target("peak MB", costs["tircal map, with flags"].peak / 1e6, most=1000)
    some = {"frames": slice(MATCHED_FRAMES), "overwrite": True}
    tc.map_frames(product, ours, **some)
    matching = calling(lambda: tc.map_frames(product, work / "matched.tif", reference=ours, **some))
    show(f"{MATCHED_FRAMES} frames", race({"with --reference": matching}, repeats))
    shutil.rmtree(product)


def gdal_warp(product_path, like, out):
    """Each band of each frame by ground control points, onto our grid, in memory."""
    product = zarr.open_group(product_path, mode="r")
    camera, kelvin = tc.load_instrument("lisr"), product["brightness_temperature"]
    navigation = {name: product[name][...] for name in ("position", "attitude")}
    seen = poses.poses_of(navigation, camera, kelvin.shape[-1], product_path, poses.HORIZON)
    with rasterio.open(like) as file:
        grid = grids.Grid(grids.parse_crs(file.crs), file.transform, *file.shape)
        place = {"crs": file.crs, "transform": file.transform, "nodata": np.nan}
    mosaic = np.full((2, grid.height, grid.width), np.nan, np.float32)
    rows, columns = np.mgrid[0:129:64, 0:321:160].reshape(2, -1)
    for frame, pose in seen.items():
        if frame % kelvin.chunks[1] == 0:
            chunk = kelvin[:, frame : frame + kelvin.chunks[1]]
        for band, image in enumerate(chunk[:, frame % kelvin.chunks[1]]):
            rays = pose.rays(rows + 128 * band - 0.5, columns - 0.5)
            x, y = grids.project(earth.meet_ground(pose.position, rays, 90)[0], grid.crs)
            top, bottom, left, right = np.maximum(grid.box_around(x, y), 0)
            under = mosaic[band, top:bottom, left:right]
            laid = np.empty_like(under)
            warp.reproject(
                image,
                laid,
                gcps=list(map(GroundControlPoint, rows, columns, x, y)),
                src_crs=place["crs"],
                dst_crs=place["crs"],
                dst_transform=grid.transform @ rasterio.Affine.translation(left, top),
                dst_nodata=np.nan,
                resampling=warp.Resampling.bilinear,
            )
            np.copyto(under, laid, where=~np.isnan(laid))
    shape = {"count": 2, "height": grid.height, "width": grid.width, "dtype": "float32"}
    codec = {
        "compress": "deflate",
        "level": 1,
        "predictor": "yes",
        "overview_resampling": "average",
    }
    with rasterio.open(out, "w", driver="COG", num_threads=2, **shape, **place, **codec) as file:
        file.write(mosaic)


if __name__ == "__main__":
    gdal_warp(*sys.argv[1:])
