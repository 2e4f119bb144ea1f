"""The flags that design from pilots: trained ones from a file, or a number of untrained slots."""

import argparse

from torchsim._support import _checks as check
from torchsim.cli._channel_flags import names_a_channel, receivers_from
from torchsim.cli._flags import NUMBER, SWITCH, given, refuse
from torchsim.model.channels._channel import Channel
from torchsim.pilots._estimators import METHODS
from torchsim.pilots._pilots import Pilots
from torchsim.problem._problem import Problem

_PRIOR_DROPS = 500
_PRIOR_SEED = 1_000_000  # added to --seed, so that the prior has none of the run's drops


def add_pilots(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("channel estimation").add_argument
    add(
        "--pilots",
        metavar="FILE|N",
        help="design on an estimate of the channel: from the .safetensors of trained pilots, or "
        "from N untrained slots",
    )
    add("--pilot-power-dbm", **NUMBER, help="of each user (default: the file's, or 20)")
    add("--pilot-method", type=str.lower, choices=METHODS, help="the estimator (default learned)")
    add("--last-slot", **SWITCH, help="measure once more through the design, for the precoder")


def pilots_from(
    arguments: argparse.Namespace, problem: Problem, has_saved_users: bool
) -> Pilots | None:
    if arguments.pilots is None:
        refuse(arguments, ("pilot_power_dbm", "pilot_method", "last_slot"), "needs --pilots")
        return None
    settings = given(arguments, "power_dbm", "method", prefix="pilot_")
    settings |= given(arguments, "last_slot")
    if not arguments.pilots.lstrip("+-").isdecimal():
        return Pilots.load(arguments.pilots).replace(**settings)

    slots = check.integer("--pilots", int(arguments.pilots))
    hardware = ("propagation", "bits", "atom", "passive", "band")
    settings |= {name: getattr(problem, name) for name in hardware}
    if isinstance(problem.noise_dbm, float):  # the antennas are taken to be as noisy as the users
        settings["noise_dbm"] = problem.noise_dbm
    prior = _drawn_prior(arguments, problem, has_saved_users)
    if prior is None:
        print("The pilots expect users anywhere in front; torchsim train fits them to your drops")
    return Pilots(problem.geometry, slots, prior=prior, seed=arguments.seed, **settings)


def _drawn_prior(
    arguments: argparse.Namespace, problem: Problem, has_saved_users: bool
) -> Channel | None:
    """Other drops of the same scenario, or `None` if the users were not drawn."""
    if given(arguments, "channel", "point") or (has_saved_users and not names_a_channel(arguments)):
        return None
    changes = {"drops": _PRIOR_DROPS, "seed": arguments.seed + _PRIOR_SEED}
    no_probes = {name: None for name in vars(arguments) if "probe" in name}
    past = argparse.Namespace(**vars(arguments) | changes | no_probes)
    carrier_hz = problem.stack.hardware.band.carrier_hz
    return receivers_from(past, problem.geometry, carrier_hz, None, _PRIOR_DROPS)[0]
