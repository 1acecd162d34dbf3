"""A camera over a georeferenced image, with geometry that owes nothing to the product's."""

import numpy as np
import pyproj
import rasterio
import zarr
from scipy import ndimage

import tircal_stream as tc
from tests import granules

FOCAL_PIXELS, ALTITUDE = 5000, 407_500.0
TO_DEGREES = pyproj.Transformer.from_crs(4978, 4979, always_xy=True)


def camera(rows=256, bands=2):
    """Its counts are hundredths of a unit of radiance, as floats."""
    height = rows // bands
    return granules.variant(
        "lisr",
        detectors=rows,
        bands=[
            {
                "name": f"b{n + 1}",
                "wavelength": 10.1 + n,
                "rows": [n * height, (n + 1) * height],
                "fixed_calibration": [0, 0.01],
            }
            for n in range(bands)
        ],
    )


def product_of(p, q):
    """Hamilton's, of quaternions with their scalar first."""
    scalar = p[0] * q[0] - np.dot(p[1:], q[1:])
    return np.r_[scalar, p[0] * q[1:] + q[0] * p[1:] + np.cross(p[1:], q[1:])]


def turn(axis, degrees):
    half = np.radians(degrees) / 2
    return np.r_[np.cos(half), np.sin(half) * np.divide(axis, np.linalg.norm(axis))]


def pose(longitude, latitude, heading=15.0, roll=0.0, altitude=ALTITUDE):
    """Looking down with the frame's top to the north, and then turned."""
    attitude = turn([0, 0, 1], longitude)
    for axis, degrees in ((1, -90 - latitude), (2, 90 + heading), (1, roll)):
        attitude = product_of(attitude, turn(np.eye(3)[axis], degrees))
    position = TO_DEGREES.transform(longitude, latitude, altitude, direction="INVERSE")
    return np.array(position), attitude


def ground_of(position, attitude, rows, columns, shape=(256, 320), height=lambda *place: 0):
    """The longitude and latitude that these pixels see."""
    rays = np.broadcast_arrays(
        columns - (shape[1] - 1) / 2, rows - (shape[0] - 1) / 2, FOCAL_PIXELS
    )
    rays = np.stack(rays, axis=-1) / FOCAL_PIXELS
    twice = 2 * np.cross(attitude[1:], rays)
    rays = rays + attitude[0] * twice + np.cross(attitude[1:], twice)
    reach = np.zeros(rays.shape[:-1])
    for _ in range(7):
        points = np.moveaxis(position + reach[..., None] * rays, -1, 0)
        longitude, latitude, above = TO_DEGREES.transform(*points)
        reach += above - height(longitude, latitude)
    return longitude, latitude


class Picture:
    def __init__(self, values, transform, crs="EPSG:32611"):
        self.values, self.transform, self.crs = values, transform, crs

    def at(self, x, y, crs=4326, order=3):
        x, y = pyproj.Transformer.from_crs(crs, self.crs, always_xy=True).transform(x, y)
        columns, rows = ~self.transform @ (x, y)
        places = [rows - 0.5, columns - 0.5]
        return ndimage.map_coordinates(self.values, places, order=order, cval=np.nan)

    def degrees(self, row, column):
        to_degrees = pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True)
        return to_degrees.transform(*self.transform @ (column, row))

    def save(self, path, **settings):
        values = self.values.reshape(-1, *self.values.shape[-2:])
        shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
        place = {"crs": self.crs, "transform": self.transform}
        with rasterio.open(path, "w", dtype=values.dtype, **shape, **place, **settings) as file:
            file.write(values)
        return path

    @classmethod
    def load(cls, path, band=1):
        with rasterio.open(path) as file:
            return cls(file.read(band), file.transform, file.crs)

    def centres(self):
        rows, columns = np.indices(self.values.shape[-2:]) + 0.5
        return self.transform @ (columns, rows)


def salton_sea(real_data):
    """Blurred, as optics blur the ground before it is sampled."""
    kelvin = np.load(real_data / "scene" / "salton_sea.npz")["centikelvin"][600:] / 100
    transform = rasterio.Affine(70, 0, 560_000, 0, -70, 3_720_000)
    return Picture(ndimage.gaussian_filter(kelvin, 0.7), transform)


def write_flight(path, poses, kelvin, instrument=None, seconds=None):
    instrument, random = instrument or camera(), np.random.default_rng(0)
    counts = kelvin + random.normal(0, 0.05, np.shape(kelvin))
    for band in instrument.bands:
        counts[:, slice(*band.rows)] = 100 * band.radiance(counts[:, slice(*band.rows)])
    group, (positions, attitudes) = zarr.open_group(path, mode="w"), zip(*poses, strict=True)
    granules.put(group, "counts", counts.astype("f4"), ["frame", "y", "x"])
    granules.put(group, "position", positions, ["frame", "xyz"])
    granules.put(group, "attitude", attitudes, ["frame", "quaternion"])
    seconds = 2.0 * np.arange(len(poses)) if seconds is None else seconds
    granules.put(group, "frame_time", seconds, ["frame"], {"units": "seconds since 2024-06-01"})
    return path


def frames_of(scene, poses, shape=(256, 320), **settings):
    return np.array(
        [scene.at(*ground_of(*p, *np.indices(shape), shape, **settings)) for p in poses]
    )


def calibrated(folder, poses, kelvin, instrument=None, name="product", **options):
    instrument = instrument or camera()
    raw = write_flight(folder / f"{name}-raw", poses, kelvin, instrument)
    options = {"products": "uncertainty", **options}
    tc.calibrate(raw, folder / name, instrument=instrument, overwrite=True, **options)
    return folder / name


def misplacement(found, scene):
    """The metres by which a map is off, from the slopes of the truth, and its rms error in K."""
    x, y = found.centres()
    truth, east, north = (scene.at(x + a, y + b, found.crs) for a, b in ((0, 0), (1, 0), (0, 1)))
    known = np.isfinite(found.values + truth + east + north)
    errors, slopes = (found.values - truth)[known], np.stack([east - truth, north - truth], -1)
    shift = np.linalg.lstsq(slopes[known], errors)[0]
    return np.hypot(*shift), np.sqrt(np.mean(errors**2))
