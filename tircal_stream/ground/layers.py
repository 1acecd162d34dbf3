"""An image of temperatures, with what travels beside it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import FLAG_MASKS

Image = NDArray[np.float32]

# A map's flags are a product's and one more, for a frame whose pointing could not be corrected.
UNMATCHED = 256
MAP_FLAGS = {**FLAG_MASKS, "unmatched": UNMATCHED}


class Layers(NamedTuple):
    kelvin: Image
    flags: NDArray[np.uint16]
    errors: Image | None
