"""Land surface temperature."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from tircal_stream.calling import File, Progress, suggests_keywords
from tircal_stream.errors import InputError
from tircal_stream.extras import require_geo
from tircal_stream.geo.lst import split_window
from tircal_stream.io.rasters import quantities
from tircal_stream.io.rasters.opening import TIFF_SUFFIXES
from tircal_stream.io.stores.locations import Location, StorageOptions, portable
from tircal_stream.pipeline.options import Names, parse_names
from tircal_stream.product.reader import Product


@suggests_keywords
def lst(
    source: Location,
    out: File,
    *,
    coefficients: File,
    emissivity: float | Sequence[float] | File,
    water_vapour: float | File,
    bands: Names | None = None,
    emissivity_uncertainty: float = 0.01,
    water_vapour_uncertainty: float = 0.5,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> Path:
    """Work out land surface temperature by the split window. This is `tircal lst`.

    It needs the `geo` extra.

    Args:
        source: A map, or a scanner's product that was made with `register`.
        out: A path that ends in .tif, or for a product the folder of a new Zarr group.
        coefficients: A TOML file with the key `coefficients`, as `lab.fit_split_window` writes.
        emissivity: The surface's in each of the two bands: numbers, or a raster.
        water_vapour: That of the atmosphere's column in g/cm²: a number, or a raster.
        bands: The two bands, in the order that the coefficients were fitted for. The default is
            the file's, or else the only two.
        emissivity_uncertainty: The standard error of each band's emissivity.
        water_vapour_uncertainty: That of the water vapour, in g/cm².
        overwrite: Replace an earlier result at `out`.
        storage_options: Options for fsspec, for a product's URL.
        progress: A function to call with the tiles done and their total.

    Returns:
        The result's absolute path.
    """
    require_geo("Surface temperature")
    from tircal_stream.geo.lst import scenes, surface
    from tircal_stream.geo.lst.conditions import Condition
    from tircal_stream.io.rasters import gdal

    window = split_window.read_split_window(Path(portable(coefficients)))
    errors = split_window.InputErrors(emissivity_uncertainty, water_vapour_uncertainty)
    if not (0 <= errors.emissivity < 1 and 0 <= errors.water_vapour < 10):
        raise InputError(
            "An emissivity's uncertainty lies in 0 to 1, and water vapour's in 0 to 10."
        )
    with gdal.session(), ExitStack() as stack:
        if str(source).lower().endswith(TIFF_SUFFIXES):
            scene = scenes.of_map(source, stack)
        else:
            scene = scenes.of_product(stack.enter_context(Product.open(source, storage_options)))
        names = surface.choose_bands(scene, parse_names(bands, "bands") if bands else window.bands)
        conditions = (
            Condition("emissivity", quantities.EMISSIVITY, emissivity, 2, scene.grid, stack),
            Condition("water vapour", quantities.WATER_VAPOUR, water_vapour, 1, scene.grid, stack),
        )
        surface.write_surface(scene, names, window, conditions, errors, out, overwrite, progress)
    return Path(portable(out))
