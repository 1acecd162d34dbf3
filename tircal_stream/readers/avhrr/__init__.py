"""AVHRR level-1b files. Only what recognises one is imported until one is opened."""

import re
import zlib

from tircal_stream.io.arrays.groups import Group
from tircal_stream.io.stores import locations
from tircal_stream.readers.decoding.raw_layout import GroupReader
from tircal_stream.readers.reader import Request

GZIP = b"\x1f\x8b"
# Such as NSS.GHRR.TN.D80003.S1147.E1332.B0630506.GC
_DATA_SET_NAME = re.compile(r"\w{3}\.\w{4}\.\w{2}\.D\d{5}\.S\d{4}\.E\d{4}\.B\d{7}\.\w{2}")
_HEADER_BYTES = 1024


def _has_signature(location: str) -> bool:
    """Look for the data set's name, which stands in the header or else has to be the file's."""
    named = _DATA_SET_NAME.search(locations.split(location)[1])
    if locations.is_url(location):
        return bool(named) and not location.lower().endswith((".zarr", ".zip", ".nc", ".h5"))
    if not locations.is_file(location):
        return False
    header = locations.leading_bytes(location, 4 * _HEADER_BYTES)
    if header.startswith((b"PK", b"\x89HDF", b"CDF")):
        return False
    if header.startswith(GZIP):
        try:
            header = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(header, _HEADER_BYTES)
        except zlib.error:
            header = b""
    texts = (header[:_HEADER_BYTES].decode(code) for code in ("latin-1", "cp500"))  # or EBCDIC
    return bool(named) or (b"\0" in header and any(map(_DATA_SET_NAME.search, texts)))


def _open_group(request: Request) -> Group:
    from tircal_stream.readers.avhrr import level1b

    return level1b.open_group(request)


READER = GroupReader(_open_group, shared_suffixes=(".gz",), has_signature=_has_signature)
