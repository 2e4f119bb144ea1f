"""Refusing, before any work, a function that the driver could not climb."""

import torch
from torch import Tensor

from torchsim._support._tensors import has_values
from torchsim.maximizing._function import Inputs, Outputs, StackFunction

_SAME_WITHIN = 1e-5  # of an output's largest size in any drop; a function may work in float32
_ROUNDING = 1e-12  # of the largest of all outputs, for a constraint that begins at its limit


def try_out(function: StackFunction, inputs: Inputs, first_drop: int) -> None:
    """At the start's `inputs`. `first_drop` numbers the drops in an error."""
    drop = torch.arange(function.drops, device=function.device)
    leaves = inputs.map(lambda part: part.detach().clone().requires_grad_())
    with torch.enable_grad():
        found = function(leaves, drop)
        for name, output in found._asdict().items():
            if output.numel():
                _require_numbers(name, "a finite number", output, first_drop)
                for slope in _slopes(name, output, leaves):
                    _require_numbers(name, "a finite gradient", slope, first_drop)
    _require_independent_rows(function, inputs, found)


def _slopes(name: str, output: Tensor, leaves: Inputs) -> list[Tensor]:
    slopes: tuple[Tensor | None, ...] = ()
    if output.requires_grad:
        slopes = torch.autograd.grad(
            output.sum(), leaves.tensors(), allow_unused=True, retain_graph=True
        )
    used = [slope for slope in slopes if slope is not None]
    if not used:
        raise ValueError(
            f"{name}: expected a differentiable torch function of the channels or the free "
            "variables, got a result without a gradient; do not use NumPy, detach or item in it"
        )
    return used


def _require_numbers(name: str, what: str, found: Tensor, first_drop: int) -> None:
    if not has_values(found) or found.isfinite().all():
        return
    place = tuple((~found.isfinite()).nonzero()[0].tolist())
    raise ValueError(
        f"{name}: expected {what} at the start, got {found[place].item()} in drop "
        f"{first_drop + place[0]} (NaN or infinite); change the function, init or the first free "
        "values"
    )


def _require_independent_rows(function: StackFunction, inputs: Inputs, whole: Outputs) -> None:
    """Races repeat drops, and drops that have converged leave the batch."""
    drops = function.drops
    # Its length is not B, so a constant with a row for each drop cannot fit by chance.
    picked = [drops - 1, 0] if drops != 2 else [1, 0, 0]
    drop = torch.tensor(picked, device=function.device)
    advice = "pass whatever differs between the drops in data, and do not mix the rows"
    try:
        selected = function(inputs.map(lambda part: part[drop]), drop)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(
            f"value, constraints: expected functions that take any selection of drops, got an "
            f"error for the drops {picked} ({error}); {advice}"
        ) from error
    for name, own, of_all in zip(Outputs._fields, selected, whole, strict=True):
        if not (own.numel() and has_values(own)):
            continue
        expected = of_all.detach()[drop]
        allowed = _SAME_WITHIN * expected.abs().amax(0) + _ROUNDING * expected.abs().max()
        if own.shape != expected.shape or ((own - expected).abs() > allowed).any():
            raise ValueError(
                f"{name}: expected each row to depend on its own drop only, and on no random "
                f"numbers, got other results for the drops {picked} alone; {advice}"
            )
