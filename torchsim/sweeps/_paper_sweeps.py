"""The figures of Magbool et al. as sweeps."""

from collections.abc import Mapping
from typing import Any

from torchsim.sweeps._sweep_spec import Sweep

ARCHITECTURES = ("sfim", "hsim", "dsim", "rsim")

_ALL_CURVES = {"architecture": ARCHITECTURES, "bits": (None, 2)}
_VARIED: dict[str, dict[str, Any]] = {
    "convergence": _ALL_CURVES,
    "shapes": {"architecture": ("sfim", "dsim")},
    "morph-range": {"morph_range": [step / 10 for step in range(8)], **_ALL_CURVES},
    "siso": {
        "morph_range": [step / 10 for step in range(10)],
        "architecture": ("sfim", "dsim", "rsim"),
        "antennas": [1],
        "users": [1],
    },
    "layers": {"layers": range(1, 9), **_ALL_CURVES},
    "atoms": {"atoms": [(side, side) for side in (4, 6, 7, 9)], **_ALL_CURVES},
    "power": {"power_dbm": range(15, 41, 5), **_ALL_CURVES},
    "bits": {"bits": (1, 2, 3, 4, None), "architecture": ARCHITECTURES},
}
PAPER_SWEEPS = tuple(_VARIED)


def paper_sweep(name: str) -> Sweep:
    fixed = {"min_rate": "zf"} | ({"layers": 4} if name == "siso" else {})
    return Sweep(name, _VARIED[name], fixed)


def paper_view(settings: Mapping[str, Any]) -> str | None:
    """The name of the sweep, if it is one of the two that draw no means against a setting."""
    name = settings["name"]
    if name not in ("convergence", "shapes") or "measure" in settings:
        return None
    papers = [labels for labels, _ in paper_sweep(name)._combinations()]
    return name if papers == [point["labels"] for point in settings["points"]] else None
