"""Raw granules of every layout, behind one `Source`."""

from tircal_stream.readers.opening import open_source
from tircal_stream.readers.source import Source

__all__ = ["Source", "open_source"]
