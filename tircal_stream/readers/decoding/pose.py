"""A camera's position and attitude at each frame."""

import numpy as np

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ChunkedArray, ReadLog
from tircal_stream.readers.decoding import members

DIMENSIONS = {"position": "xyz", "attitude": "quaternion"}  # beside the frame
_SIZES = {"xyz": 3, "quaternion": 4}
_KILOMETRES = ("km", "kilometre", "kilometres", "kilometer", "kilometers")


def read_pose(name: str, array: ChunkedArray, log: ReadLog, frames: int) -> Floats:
    """With the frames along the first axis, and a position in metres."""
    values, shape = members.read_numbers(array, log, True), (frames, _SIZES[DIMENSIONS[name]])
    names = [each.lower() for each in array.dimensions or ()]
    if names[1:] == ["frame"]:
        values = values.T
    if np.atleast_2d(values).shape != shape:
        raise InputError(f"{array.subject} has shape {array.shape}, and not {shape}.")
    is_in_km = str(array.attributes.get("units", "")).strip().lower() in _KILOMETRES
    return np.ascontiguousarray(values.reshape(shape) * (1000 if is_in_km else 1))
