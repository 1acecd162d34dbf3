"""Zarr groups in the raw layout."""

from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.arrays.zarr_writer import ROOT_KEYS
from tircal_stream.io.stores.locations import open_store
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request


def _open_group(request: Request) -> Group:
    store = open_store(request.raw, request.storage_options)
    try:
        return ZarrGroup(store)
    except BaseException:
        store.close()
        raise


READER = GroupReader(
    _open_group,
    suffixes=(".zarr", ".zip"),
    folder_markers=(*ROOT_KEYS, "counts"),
    can_read=lambda request: True,
)
