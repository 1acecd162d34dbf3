"""The frozen, validated description of an instrument."""

from tircal_stream.instrument.loading import InstrumentLike, load_instrument, preset_names
from tircal_stream.instrument.model import Band, Blackbody, Instrument, Planck

__all__ = [
    "Band",
    "Blackbody",
    "Instrument",
    "InstrumentLike",
    "Planck",
    "load_instrument",
    "preset_names",
]
