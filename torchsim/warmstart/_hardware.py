"""Whether a problem's hardware is what a network was made for."""

from collections.abc import Sequence
from typing import Any

from torchsim._support import _checks as check
from torchsim.model._geometry import Geometry
from torchsim.problem._problem import Problem

# What the general network is trained on; lengths are in wavelengths.
TRAINED_RANGE: dict[str, tuple[Any, Any]] = {
    "layers": (1, 8),
    "atoms a side": (4, 10),
    "antennas": (1, 8),
    "gap": (0.7, 6.0),
    "morph_range": (0.0, 0.7),
    "atom_spacing": (0.5, 0.5),
    "users": (1, 8),
}
_FAR = 1.5  # times beyond an end of the range


def check_papers_system(problem: Problem) -> None:
    """A network's design would not be valid with other atoms, a band or probe levels."""
    check.instance("problem", problem, Problem)
    found = []
    if problem.atom is not None:
        found.append("an atom")
    if problem.stack.subcarriers > 1:
        found.append("a band")
    found.extend(dict.fromkeys(limit.name for limit in problem.constraints.limits))
    if found:
        raise ValueError(
            f"problem: expected ideal atoms, one frequency and no probe levels, got "
            f"{' and '.join(found)}; use optimize(problem, init=network, max_iterations=0), "
            "which carries the network's design over"
        )


def physical(geometry: Geometry) -> dict[str, Any]:
    """The geometry without regard to how it was spelled."""
    positions = geometry.antenna_xz() - geometry.atom_xz().mean(0)
    spelled = ("thickness", "antenna_spacing")
    return {name: value for name, value in vars(geometry).items() if name not in spelled} | {
        "gaps": [round(gap, 9) for gap in geometry.layer_gaps],
        "antenna_positions": positions.round(decimals=9).tolist(),
    }


def differences(geometry: Geometry, options: dict[str, Any], problem: Problem) -> list[str]:
    """In words, how the problem differs from this geometry and these of its options."""
    made = options | physical(geometry)
    asked = {name: getattr(problem, name) for name in options} | physical(problem.geometry)
    # Other layers also mean other gaps, for one, and only the cause is named.
    for cause, effect in (("layers", "gaps"), ("antennas", "antenna_positions")):
        if made[cause] != asked[cause]:
            del made[effect]
    return [
        f"{name}={made[name]!r}, not {asked[name]!r}" for name in made if made[name] != asked[name]
    ]


def far_from_training(problem: Problem) -> list[str]:
    """What in the problem lies far outside `TRAINED_RANGE`."""
    geometry = problem.geometry
    values: dict[str, Sequence[float]] = {
        "layers": [geometry.layers],
        "atoms a side": geometry.atoms,
        "antennas": [geometry.antennas],
        "gap": geometry.layer_gaps,
        "morph_range": [geometry.morph_range],
        "atom_spacing": [geometry.atom_spacing],
        "users": [problem.users],
    }
    found = []
    for name, (low, high) in TRAINED_RANGE.items():
        far = [value for value in values[name] if not low / _FAR <= value <= high * _FAR]
        if far:
            trained = f"{low:g}" if low == high else f"{low:g} to {high:g}"
            found.append(f"{name} {far[0]:g}, trained on {trained}")
    return found
