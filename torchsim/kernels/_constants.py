"""What the kernels share with the torch code that they mirror. Importing this needs no Numba."""

import math
import os

TWO_PI = 2 * math.pi
TINY = 1e-30
SINR_FLOOR = 1e-60
DIPOLE_GAIN = 1.5

LANES = 8  # float32 numbers in a vector register
BLOCK = 4  # columns that cross a gap together, and singular vectors that a soft norm carries
NORM_SQUARINGS = 7

MOMENTUM, SQUARE_DECAY = 0.85, 0.99  # Adam
MEMORY = 10  # this and the rest: L-BFGS
CURVATURE_FLOOR = 1e-8  # least squared cosine between a step and its change of gradient
BACKOFF, FORGET_BELOW = 0.4, 0.02
PROBE = 1e-2  # wavelengths; the step whose projection tells which shape limits bind

# The rows of `terms` [3, C], which has a column for each measure. See `power_sum` and `penalty`.
SCALE = 0  # the factor on a user's rate in the value
TARGET = 1  # the level under which a measure is penalised
STIFFNESS = 2  # the weight of that penalty

# The columns of `penalty_weights` [2].
LEVEL_WEIGHT = 0  # draws the phases towards the atoms' states
LATERAL_WEIGHT = 1  # draws the heights inside the lateral rows


def jit_enabled() -> bool:
    """Whether the kernels can run; their vector types have no meaning in plain Python."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
