"""The machinery that compiles and caches the kernels. It holds no mathematics.

A module of kernels imports only from here: `kernel` marks a function that Python calls, `inline`
one that only kernels call, and the rest are the operations in `primitives` and `streaming`.
"""

from tircal_stream.calibration._jit.arguments import Span as Span
from tircal_stream.calibration._jit.compiler import Call as Call
from tircal_stream.calibration._jit.compiler import hand_vectorised_kernel as hand_vectorised_kernel
from tircal_stream.calibration._jit.compiler import inline as inline
from tircal_stream.calibration._jit.compiler import kernel as kernel
from tircal_stream.calibration._jit.primitives import *  # noqa: F403
from tircal_stream.calibration._jit.streaming import *  # noqa: F403
