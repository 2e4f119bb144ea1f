"""What `optimize` needs to design from pilots. Of the true channel, it gets only what is heard."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsim._support import _checks as check
from torchsim.model._design import Design
from torchsim.model._geometry import Geometry
from torchsim.model._propagation import COMPLEX_BYTES, Propagation
from torchsim.model.channels._channel import Channel
from torchsim.model.diffraction._model import Diffraction
from torchsim.pilots._aperture import nmse
from torchsim.pilots._paths import joined_drops
from torchsim.pilots._pilots import SHAPE_TOLERANCE, Pilots, refuse_band
from torchsim.pilots._sensing import heard_from
from torchsim.pilots._storing import model_record
from torchsim.problem._memory import drop_slices
from torchsim.problem._problem import Problem

# The limits of the shape may differ, as long as they allow the pilots' own.
_SAME_IN_BOTH = (
    *("layers", "atoms", "antennas", "layer_gaps"),
    *("atom_spacing", "atom_area", "antenna_area"),
)
_TOLERANCE = 1e-5  # wide enough for pilots in float32
_LAST_SLOT_STREAM = 1
_USELESS_NMSE = 0.8  # an estimate of zero has 1


class Estimated(NamedTuple):
    problem: Problem  # with the estimate as its channel; min_rate="zf" then follows from that
    nmse: Tensor  # [B], linear
    remarks: tuple[str, ...]
    slots: int  # that were used
    heard: Tensor  # [B, K, T, M]


def check_pilots(pilots: Pilots, problem: Problem) -> None:
    """Raise an error unless the problem's stack can send these pilots, and hears the same."""
    check.instance("pilots", pilots, Pilots)
    hardware = problem.stack.hardware
    refuse_band(hardware.band)
    _check_geometry(pilots.geometry, problem.geometry)
    if not _same_model(pilots.propagation, hardware.given_model):
        raise _made_for(
            f"the model {_model_label(hardware.given_model)}", _model_label(pilots.propagation)
        )
    if not _same_atoms(pilots, problem):
        raise _made_for(problem.stack.atom_label, _atom_label(pilots))
    if problem.limits.violation(pilots.morph[None].double()).item() > SHAPE_TOLERANCE:
        raise ValueError(
            f"pilots: expected a shape that this {problem.architecture.upper()} can take, got a "
            "morph outside its limits; flat pilots suit every stack"
        )


def _made_for(wanted: str, got: str) -> ValueError:
    return ValueError(f"pilots: expected pilots that were made for {wanted}, got ones for {got}")


def _check_geometry(own: Geometry, wanted: Geometry) -> None:
    def differ(one: object, other: object) -> bool:
        first, second = (
            torch.as_tensor(x, dtype=torch.float64, device="cpu") for x in (one, other)
        )
        return not torch.allclose(first, second, rtol=1e-9)

    for name in _SAME_IN_BOTH:
        if differ(getattr(own, name), getattr(wanted, name)):
            raise _made_for(
                f"a geometry with {name}={getattr(wanted, name)}", f"{name}={getattr(own, name)}"
            )
    if differ(own.antenna_xz(), wanted.antenna_xz()):
        raise _made_for("the antennas of this geometry", "antennas in other places")


def _same_model(own: Propagation, wanted: Propagation) -> bool:
    return type(own) is type(wanted) and model_record(own) == model_record(wanted)


def _model_label(model: Propagation) -> str:
    fields = model_record(model).get("fields", {})
    return " with ".join([model.name, *(f"{name}={value}" for name, value in fields.items())])


def _same_atoms(pilots: Pilots, problem: Problem) -> bool:
    """Whether the problem's atoms can take the pilots' settings, and respond to them alike."""
    if (pilots.atom is None) != (problem.atom is None):
        return False
    own = pilots._hardware.controls
    wanted = problem.stack.controls
    phases = pilots.phases.double()
    there = wanted.rounded(wanted.angles_of(phases, pilots.states))
    responses = own.responses(own.angles_of(phases, pilots.states))
    theirs = wanted.responses(there)
    return responses.shape == theirs.shape and torch.allclose(responses, theirs, atol=_TOLERANCE)


def _atom_label(pilots: Pilots) -> str:
    if pilots.atom is not None:
        return f"other atoms ({pilots.atom.name})"
    return "continuous phases" if pilots.bits is None else f"{pilots.bits}-bit phases"


@torch.no_grad()
def estimated(pilots: Pilots, problem: Problem, seed: int, first_drop: int = 0) -> Estimated:
    """Send the pilots over the problem's channel, with the noise of `seed`."""
    true = problem.channel.to(torch.float64)
    heard = pilots.measure(true, seed, first_drop)
    estimate = _in_form_of(problem, pilots.estimate(heard))
    error = _nmse(problem, estimate)
    remarks = _remarks(pilots, problem, estimate, error)
    return Estimated(problem.replace(channel=estimate), error, remarks, pilots.slots, heard)


@torch.no_grad()
def after_last_slot(
    pilots: Pilots,
    problem: Problem,
    found: Estimated,
    design: Design,
    seed: int,
    first_drop: int = 0,
) -> Estimated:
    """The estimate from the slots of `found` and one more, through each drop's designed stack."""
    hardware = problem.stack.hardware
    true = problem.channel.to(torch.float64)
    receivers = pilots._grid.to(problem.device, torch.float64).receivers()
    (earlier,) = pilots._through_slots(receivers)
    noise = pilots._noise(found.heard[:, :, 0], seed, first_drop, _LAST_SLOT_STREAM)
    angles = problem.stack.angles_of(design)
    estimates = []
    # Each drop has a stack of its own, and so an estimator of its own.
    for drop in range(problem.drops):
        one = slice(drop, drop + 1)
        last, exact = heard_from(hardware, [receivers, true[one]], angles[one], design.morph[drop])
        heard = torch.cat([found.heard[one].flatten(2), exact + noise[one]], 2)
        gains = pilots._gains(torch.cat([earlier, last], 2)[0], heard, pilots.method)
        estimates.append(pilots._channel(gains, heard))
    estimate = _in_form_of(problem, joined_drops(estimates))
    return found._replace(
        problem=problem.replace(channel=estimate),
        nmse=_nmse(problem, estimate),
        slots=pilots.slots + 1,
    )


def _in_form_of(problem: Problem, estimate: Channel) -> Channel:
    """Paths would let the last layer move, which a matrix channel does not."""
    if problem.channel.matrix is None:
        return estimate
    parts = [estimate[drops].response(problem.geometry) for drops in _chunks(problem, estimate)]
    return Channel(matrix=torch.cat(parts))


def _nmse(problem: Problem, estimate: Channel) -> Tensor:
    true = problem.channel.to(torch.float64)
    chunks = _chunks(problem, true, estimate)
    return torch.cat([nmse(problem.geometry, true[drops], estimate[drops]) for drops in chunks])


def _chunks(problem: Problem, *channels: Channel) -> list[slice]:
    """Of drops whose paths fit in memory, each with its field at every atom."""
    paths = max(1 if each.matrix is not None else each.values.shape[2] for each in channels)
    values = problem.users * paths * problem.geometry.atoms_per_layer
    return drop_slices(problem.drops, 4 * COMPLEX_BYTES * values)


def _confuses_mirror_images(pilots: Pilots, problem: Problem) -> bool:
    expects_both_sides = bool((pilots.directions[:, 1] < 0).any())
    last_layer_alone_radiates = isinstance(pilots.propagation, Diffraction)
    is_bent_later = problem.limits.moving[-1] and not pilots.morph[-1].any()
    return expects_both_sides and last_layer_alone_radiates and is_bent_later


def _remarks(pilots: Pilots, problem: Problem, estimate: Channel, error: Tensor) -> tuple[str, ...]:
    remarks = []
    grid = pilots._grid.to(problem.device, torch.float64)
    if differences := pilots.prior.differences(grid, problem.channel.to(torch.float64)):
        ways = "; ".join(differences)
        remarks.append(
            f"These drops are unlike those that the pilots were made for: {ways}. "
            "Train the pilots on drops like these, or give such drops as their prior."
        )
    if error.mean() > _USELESS_NMSE:
        remarks.append(
            "The estimate misses most of the channel. The pilots need more slots, more power, "
            "a prior or training."
        )
    if _confuses_mirror_images(pilots, problem):
        remarks.append(
            "A flat last layer hears a path and its mirror image behind the layer alike, so the "
            "design gains little from bending that layer. Strong pilots with a bent one (morph=) "
            "tell them apart."
        )
    if problem.probes is not None:
        remarks.append("Probes send no pilots, so their channel is taken as known.")
    if estimate.matrix is not None and not problem.limits.pinned and problem.limits.moving[-1]:
        remarks.append("These pilots estimate a matrix, so the last layer stays flat.")
    return tuple(remarks)
