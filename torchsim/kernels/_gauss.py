"""Sums of complex products with three real products for each, instead of four (Gauss's trick):

    (a + jb)(c + jd) = ac − bd + j·((a + b)(c + d) − ac − bd).

Each of the three products is summed on its own, and the sums are combined once, at the end.
"""

from typing import Any

from torchsim.kernels._simd import inner, splat


@inner
def no_terms() -> Any:
    return splat(0.0), splat(0.0), splat(0.0)


@inner
def add_term(sums: Any, a: Any, b: Any, c: float, d: float) -> Any:
    """For lanes a and b, and single numbers c and d."""
    ac, bd, mixed = sums
    all_c = splat(c)
    all_d = splat(d)
    return ac + a * all_c, bd + b * all_d, mixed + (a + b) * (all_c + all_d)


@inner
def combined(sums: Any) -> tuple[Any, Any]:
    """The complex sum, as a pair."""
    ac, bd, mixed = sums
    return ac - bd, mixed - ac - bd
