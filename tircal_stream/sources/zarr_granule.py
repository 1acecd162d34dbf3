"""Zarr groups in the raw layout."""

from tircal_stream.sources.raw_layout import GroupReader
from tircal_stream.sources.reader import Request
from tircal_stream.storage.groups import Group
from tircal_stream.storage.locations import open_store
from tircal_stream.storage.zarr_arrays import ZarrGroup


def _open_group(request: Request) -> Group:
    store = open_store(request.raw, request.storage_options)
    try:
        return ZarrGroup(store)
    except BaseException:
        store.close()
        raise


READER = GroupReader(lambda request: True, _open_group)
