"""Write a product in another format."""

from importlib import import_module
from pathlib import Path

from tircal_stream.calling import File, suggests_keywords
from tircal_stream.errors import InputError, suggestion
from tircal_stream.io import outputs, ownership
from tircal_stream.io.stores.locations import (
    Location,
    StorageOptions,
    portable,
)
from tircal_stream.product.exports import EXPORTS
from tircal_stream.product.reader import Product


@suggests_keywords
def export(
    product: Location,
    out: File,
    format: str | None = None,
    *,
    reverse_lines: bool = False,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Path:
    """Write a product in another format, a chunk at a time. This is `tircal export`.

    It needs the `hdf5` or the `tiff` extra, and refuses a product that is damaged.

    Args:
        product: A path, a URL or an open zarr store.
        out: The path of the file to write.
        format: A name that `tircal export --help` lists, such as "netcdf", "tiff" or
            "ecostress-rad". It may be left out if the suffix of `out` tells, as .nc and .tif do.
        reverse_lines: For "ecostress-rad", reverse the lines of each scan, as the mission does
            when the station flies forward.
        overwrite: Replace an earlier export at `out`.
        storage_options: Options for fsspec, for a URL.

    Returns:
        The file's absolute path.
    """
    name = str(format).lower() if format else _format_of(out)
    if name not in EXPORTS:
        raise InputError(f"Unknown format '{name}'. {suggestion(name, EXPORTS)}")
    chosen, given = EXPORTS[name], {"reverse_lines": reverse_lines}
    for flag, is_set in given.items():
        if is_set and flag not in chosen.flags:
            takers = " or ".join(other for other, each in EXPORTS.items() if flag in each.flags)
            raise InputError(f"--{flag.replace('_', '-')} goes with --format {takers}.")
    writer = import_module(f"tircal_stream.product.exports.{chosen.module}")
    files = [outputs.companion(out, ending) for ending in ("", *chosen.companions)]
    with (
        Product.open(product, storage_options) as opened,
        outputs.new_files(files, ownership.EXPORT, overwrite, opened.paths) as paths,
    ):
        opened.require_undamaged()
        writer.write(opened, *paths, **{flag: given[flag] for flag in chosen.flags})
    return Path(portable(out))


def _format_of(out: File) -> str:
    for name, each in EXPORTS.items():
        if Path(out).suffix.lower() in each.suffixes:
            return name
    raise InputError(f"The suffix of {out} names no format. Give --format: {', '.join(EXPORTS)}.")
