"""What an array's CF and NetCDF attributes say of its stored values. Every reader asks here."""

import base64
import math
import re
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ChunkedArray

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")

_RAW_UNITS = ("1", "count", "counts", "dn", "adu", "v", "volt", "volts", "ohm", "ohms")
_NO_TIME = -(2.0**63)  # NumPy's "not a time", which xarray stores as it is


class Conventions(Struct, frozen=True):
    """Markers and bounds are in stored units, before `scale` and `offset`."""

    dtype: np.dtype[Any]  # as the values are meant: `_Unsigned` can overrule the stored sign
    markers: tuple[float, ...] = ()  # each stands for "no measurement"
    lowest: float = -math.inf
    highest: float = math.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, array: ChunkedArray, attributes: Mapping[str, Any] | None = None) -> "Conventions":
        """`attributes` stand in for the array's own, for a format whose own cannot be trusted."""
        stated = _Attributes(array, array.attributes if attributes is None else attributes)
        dtype = _meant_dtype(array.dtype, stated.values.get("_Unsigned"))
        scale, offset = stated.number("scale_factor", 1), stated.number("add_offset", 0)
        fills = stated.numbers("_FillValue") or [array.fill_marker()]
        markers = [_as_stored(value, dtype) for value in fills + stated.numbers("missing_value")]
        return cls(
            dtype,
            tuple(dict.fromkeys(value for value in markers if not math.isnan(value))),
            *_bounds(stated, dtype, scale, offset),
            scale,
            offset,
        )

    @property
    def fill(self) -> float:
        """The first marker, which kernels test for themselves; NaN if there is none."""
        return self.markers[0] if self.markers else math.nan

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def decode(self, stored: NDArray[Any]) -> Floats:
        """Unpacked values, NaN where there is no measurement."""
        with np.errstate(all="ignore"):
            values = stored.view(self.dtype).astype(np.float64)
            missing = (values < self.lowest) | (values > self.highest)
            for marker in (*self.markers, _NO_TIME):
                missing = missing | (values == marker)
            values = values * self.scale + self.offset
        return np.where(missing | ~np.isfinite(values), np.nan, values)


class _Attributes(Struct, frozen=True):
    array: ChunkedArray
    values: Mapping[str, Any]

    def items(self, name: str) -> list[Any]:
        value = self.values.get(name)
        return [] if value is None else value if isinstance(value, list) else [value]

    def numbers(self, name: str, count: int | None = None) -> list[float]:
        """None if the attribute is absent; otherwise `count` of them, if that is given."""
        try:
            numbers = [_number(item) for item in self.items(name)]
            if numbers and count not in (None, len(numbers)):
                raise ValueError
        except (ValueError, TypeError, OverflowError, struct.error) as error:
            raise InputError(
                f"The {name} of {self.array.subject} is not "
                f"{'two numbers' if count == 2 else 'a number'}: {self.values[name]!r}."
            ) from error
        return numbers

    def number(self, name: str, default: float) -> float:
        return next(iter(self.numbers(name, 1)), default)


def _number(value: Any) -> float:
    """Also as xarray writes floats (base64) and missions write codes (hex)."""
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        return float(struct.unpack("<d", base64.b64decode(value))[0])
    if isinstance(value, str) and value.lower().startswith("0x"):
        return float(int(value, 16))
    return float(value)


def _meant_dtype(stored: np.dtype[Any], unsigned: Any) -> np.dtype[Any]:
    kind = {"true": "u", "false": "i"}.get(str(unsigned).strip().lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _as_stored(value: float, dtype: np.dtype[Any]) -> float:
    """A value as the array holds it: rounded, or wrapped as classic NetCDF wraps 65535 to -1."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(dtype.type(value))
    if dtype.kind not in "iu":
        return value
    ends, modulus = np.iinfo(dtype), 2.0 ** (8 * dtype.itemsize)
    if value < float(ends.min):
        return value + modulus
    return value - modulus if value > float(ends.max) else value


def _bounds(
    stated: _Attributes, dtype: np.dtype[Any], scale: float, offset: float
) -> tuple[float, float]:
    """CF wants either `valid_range` or its ends; where a file has both, both must hold."""
    pair = stated.numbers("valid_range", 2)
    lows = [v for v in (*pair[:1], *stated.numbers("valid_min", 1)) if not math.isnan(v)]
    highs = [v for v in (*pair[1:], *stated.numbers("valid_max", 1)) if not math.isnan(v)]
    given = [item for name in RANGE_ATTRIBUTES for item in stated.items(name)]
    in_floats = any(isinstance(item, float) for item in given)
    if dtype.kind == "f":
        lows, highs = ([_as_stored(v, dtype) for v in ends] for ends in (lows, highs))
    elif in_floats and (scale, offset) != (1, 0) and scale:
        # Bounds of the unpacked type are in unpacked units, as older files have them.
        lows, highs = ([float(np.rint((v - offset) / scale)) for v in e] for e in (lows, highs))
        if scale < 0:
            lows, highs = highs, lows
    elif dtype.kind == "u":
        # Signed attributes of unsigned data wrap like the data: [0, -6] means [0, 65530].
        highs = [_as_stored(v, dtype) if v < 0 else v for v in highs]
        if dtype != stated.array.dtype:
            top = min(highs, default=-math.inf)
            lows = [_as_stored(v, dtype) if _as_stored(v, dtype) <= top else v for v in lows]
    lowest, highest = max(lows, default=-math.inf), min(highs, default=math.inf)
    if lowest > highest:
        raise InputError(
            f"The valid range of {stated.array.subject} runs from {lowest:g} down to {highest:g}, "
            "so no value is valid. Correct its valid_range, valid_min or valid_max."
        )
    return lowest, highest


def temperature_unit(array: ChunkedArray, may_be_raw: bool = False) -> str:
    """The unit that the array states: "K", "C", none, or "counts" for a sensor's raw output."""
    stated = array.attributes.get("units")
    units = re.sub(r"degrees?|deg|[\s_.°º]", "", str(stated or "").lower())
    if units in ("c", "celsius", "centigrade", "\u2103"):
        return "C"
    if units in ("k", "kelvin", "kelvins") or not stated:
        return "K" if stated else ""
    if may_be_raw and units in _RAW_UNITS:
        return "counts"
    raise InputError(f"{array.subject} has units {stated!r}. Use 'K' or 'degC'.")
