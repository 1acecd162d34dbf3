"""Steps after the fused kernel: packing to 16 bits, and counting flags."""

import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration._jit import kernel, strip_of

PACKED_FILL = 65535
_RUN = 512


@kernel
def pack_values(
    first: int,
    stop: int,
    image: NDArray[np.float32],
    offset: np.float32,
    per_unit: np.float32,
    packed: NDArray[np.uint16],
) -> None:
    """Round some lines to codes. The caller has made sure that they fit; NaN becomes fill."""
    values, codes = strip_of(image, first, stop), strip_of(packed, first, stop)
    for index in range(values.size):
        code = np.rint((values[index] - offset) * per_unit)
        codes[index] = np.int32(code if code >= np.float32(0) else np.float32(PACKED_FILL))


@kernel
def tally_flags(first: int, stop: int, image: NDArray[np.uint8], tally: NDArray[np.int64]) -> None:
    """Add the number of pixels with each flag byte to `tally`. Uniform runs are counted at once."""
    quality = strip_of(image, first, stop)
    for start in range(0, quality.size, _RUN):
        run = quality[start : start + _RUN]
        leading, differences = run[0], np.uint8(0)
        for index in range(run.size):
            differences = np.uint8(differences | (run[index] ^ leading))
        if differences == 0:
            tally[leading] += run.size
        else:
            for index in range(run.size):
                tally[run[index]] += 1
