"""Open a raster file of any format."""

from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

from tircal_stream.errors import InputError
from tircal_stream.io.rasters import npy, tiff
from tircal_stream.io.rasters.planes import Raster

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".npy")
DISPLAY_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif")
SIGNATURES = (*tiff.SIGNATURES, npy.SIGNATURE)


def open_stack(path: Path) -> Raster:
    """A TIFF or a .npy file. It is not held open, and several threads may read it at once."""
    if path.suffix.lower() in DISPLAY_SUFFIXES:
        raise InputError(
            f"{path} is a picture for display. Save the camera's raw counts as TIFF or .npy."
        )
    try:
        raster = npy.open_npy(path) if _is_npy(path) else tiff.open_tiff(path)
    except InputError:
        raise
    except Exception as error:  # a damaged header can raise anything
        raise InputError(f"Cannot read {path}; it may be truncated or damaged: {error}") from error
    if not raster.planes:
        raise InputError(f"{path} holds no frame; it may be truncated or damaged.")
    return _checked(raster, path)


def open_raster(path: Path, subject: str, stack: ExitStack) -> Raster:
    """The same, and with the `geo` extra any raster that GDAL reads, with its place on the Earth.

    `subject` starts the messages, as in "The DEM heights.tif". It stays open as long as `stack`.
    """
    if not path.exists():
        raise InputError(f"{subject} does not exist. It must be a local file.")
    raster = None
    if path.suffix.lower() != ".npy" and find_spec("rasterio"):
        from tircal_stream.io.rasters import gdal

        raster = gdal.open_with_gdal(path, subject, stack)
    raster = _checked(raster, path) if raster else open_stack(path)
    if len({plane.shape for plane in raster.planes}) > 1:
        raise InputError(f"{subject} has pages of several sizes. Save the one that is meant.")
    return raster


def _is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == npy.SIGNATURE or path.suffix.lower() == ".npy"


def _checked(raster: Raster, path: Path) -> Raster:
    for dtype in {plane.dtype for plane in raster.planes}:
        if dtype.kind not in "iuf":
            raise InputError(f"{path} holds {dtype}, and not real numbers.")
    return raster
