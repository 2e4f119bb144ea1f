"""What the kernels share with the torch code that they mirror. Importing this needs no Numba."""

import math
import os

TWO_PI = 2 * math.pi
TINY = 1e-30  # added to a divisor that may be 0; float32 still holds it
SINR_FLOOR = 1e-60  # keeps the slope of √γ, and a negative power of a rate, finite at γ = 0
DIPOLE_GAIN = 1.5  # the directivity of a short dipole

LANES = 8  # float32 numbers in a vector register
BLOCK = 4  # columns that cross a gap together, and singular vectors that a soft norm carries
# The soft norm is the p-norm of BLOCK singular values with p = 2·(2⁷ + 1), so it is at most
# BLOCK^(1/p) = 1.0054 times the largest.
NORM_SQUARINGS = 7

# Adam
MOMENTUM = 0.85  # β₁
SQUARE_DECAY = 0.99  # β₂

# L-BFGS. It has no line search: each step is the "stride" times a full one.
MEMORY = 10  # pairs of a step s and its change of gradient y
CURVATURE_FLOOR = 1e-8  # a pair is used only if the squared cosine between s and y is larger
BACKOFF = 0.4  # multiplies the stride after a step that gains nothing; one that gains doubles it
FORGET_BELOW = 0.02  # the stride after five such steps in a row; the pairs are then dropped
PROBE = 1e-2  # wavelengths; the step whose projection tells which shape limits bind

# The rows of `terms` [3, C], which has a column for each measure. See `power_sum` and `penalty`.
SCALE = 0  # the factor on a user's rate in the value
TARGET = 1  # the level under which a measure is penalised
STIFFNESS = 2  # the weight of that penalty

# The columns of `penalty_weights` [2].
LEVEL_WEIGHT = 0  # draws the phases towards the atoms' states
LATERAL_WEIGHT = 1  # draws the heights inside the lateral rows

# The parts of a complex number, along the axis of two in a planar array.
RE = 0
IM = 1

# The two dipoles at a point.
ELECTRIC = 0
MAGNETIC = 1


def jit_enabled() -> bool:
    """Whether the kernels can run; their vector types have no meaning in plain Python."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")
