"""An image of temperatures, with what travels beside it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.flags import FLAG_MASKS

Image = NDArray[np.float32]

# A map's flags are a product's and two more, for pixels that may lie in the wrong place.
UNMATCHED = 256  # the frame's pointing could not be corrected
NO_HEIGHT = 512  # the DEM has a void here
MAP_FLAGS = {**FLAG_MASKS, "unmatched": UNMATCHED, "no_height": NO_HEIGHT}


class Layers(NamedTuple):
    kelvin: Image
    flags: NDArray[np.uint16]
    errors: Image | None
