"""The xarray engine `tircal`. xarray imports it whenever it lists engines, so it stays light."""

from collections.abc import Iterable
from typing import Any

import xarray
from xarray.backends import BackendEntrypoint

_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "use_cftime",
    "concat_characters",
    "decode_coords",
)


class TircalBackend(BackendEntrypoint):
    description = "Open a raw thermal-infrared granule as a lazily calibrated dataset"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "decode_times")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        token: str | None = None,
        **options: Any,
    ) -> xarray.Dataset:
        """`token` only tells Dask this dataset from another opened with the same arguments."""
        from tircal_stream.pipeline.lazy import lazy_dataset

        decoders = {name: options.pop(name) for name in _DECODERS if name in options}
        encoded = lazy_dataset(filename_or_obj, options)
        dataset = xarray.decode_cf(encoded, drop_variables=drop_variables, **decoders)
        dataset.set_close(encoded.close)
        return dataset
