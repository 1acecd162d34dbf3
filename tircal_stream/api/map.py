"""Lay frames on a map."""

from contextlib import ExitStack

from tircal_stream.calling import File, Progress, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.extras import require_geo
from tircal_stream.geo import product_frames
from tircal_stream.geo.results import Map
from tircal_stream.instrument import InstrumentLike, load_instrument
from tircal_stream.io.rasters import quantities
from tircal_stream.io.rasters.opening import TIFF_SUFFIXES
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.pipeline.options import Scans, parse_span
from tircal_stream.product.reader import Product


@suggests_keywords
def map_frames(
    product: Location,
    out: File,
    *,
    reference: File | None = None,
    dem: File | None = None,
    crs: str | int | None = None,
    resolution: float | None = None,
    frames: Scans | None = None,
    instrument: InstrumentLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> Map:
    """Lay a camera's frames on a map of brightness temperature. This is `tircal map`.

    It needs the `geo` extra. The map is a cloud-optimised GeoTIFF. Its flags, and its uncertainty
    if the product has one, go in files beside it.

    Args:
        product: A camera's product that has `position` and `attitude`: a path, a URL or an open
            zarr store.
        out: The map's path, which ends in .tif.
        reference: An orthorectified thermal image in any CRS, units and resolution. Each frame's
            pointing is corrected by matching it.
        dem: A raster of heights, in metres above the ellipsoid unless it states otherwise. Without
            it they are 0.
        crs: The map's, such as "EPSG:3310". The default is the local UTM zone.
        resolution: The size of its pixels in metres. The default is the camera's own.
        frames: Those of the product to map, as "START:STOP" or a slice. The default is all.
        instrument: One that has the `[optics]`, if the product's lacks them.
        overwrite: Replace an earlier map at `out`.
        storage_options: Options for fsspec, for the product's URL.
        progress: A function to call with the work done and its total.

    Returns:
        The map's grid, and how each frame was matched.
    """
    require_geo("A map")
    from tircal_stream.geo.geolocation import poses
    from tircal_stream.geo.geolocation.dem import Dem
    from tircal_stream.geo.gridding import mapping, rendering
    from tircal_stream.geo.resampling import GriddedField
    from tircal_stream.io.rasters import gdal

    if not str(out).lower().endswith(TIFF_SUFFIXES):
        raise InputError(f"The output {out} must end in .tif.")
    if resolution is not None and not 0 < resolution < 1e6:
        raise InputError(f"resolution is a pixel's size in metres, and cannot be {resolution}.")
    span = slice(None) if frames is None else slice(*parse_span(frames, "frames"))
    given = None if instrument is None else load_instrument(instrument)
    with Product.open(product, storage_options) as opened, gdal.session(), ExitStack() as stack:
        if not opened.is_camera:
            raise InputError(f"{opened.label} is a scanner's. Only a camera's frames are mapped.")
        opened.require_undamaged()
        reader, (_, count, _, columns) = (
            product_frames.Frames(opened),
            opened.group["quality"].shape,
        )
        stated = product_frames.navigation_of(opened)
        camera = product_frames.with_optics(opened, given)
        lowest = 0 if dem is None else quantities.HEIGHT.least
        seen = poses.poses_of(stated, camera, columns, opened.label, rendering.MOST_ZENITH, lowest)
        if not (chosen := {frame: seen[frame] for frame in range(count)[span] if frame in seen}):
            raise InputError(f"--frames {frames} names none of the {count} that shows the ground.")
        ortho, heights = None, None if dem is None else Dem(dem, stack)
        if reference is not None:
            ortho = GriddedField.open(reference, "reference", quantities.ANYTHING, stack)
            ortho.require_place()
        request = mapping.Request(out, ortho, heights, crs, resolution, overwrite, progress)
        return mapping.Mapper(reader, chosen, request).run()
