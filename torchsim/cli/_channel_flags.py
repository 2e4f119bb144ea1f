"""The flags that choose a channel: drawn, read from a file, or at points; and its errors."""

import argparse
from typing import Any

from torchsim._support import _checks as check
from torchsim.cli._flags import COUNT, NUMBER, POINTS, given, refuse
from torchsim.io._load_channel import load_channel
from torchsim.model._band import DEFAULT_FREQUENCY_HZ
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._rayleigh import sample_rayleigh
from torchsim.model.channels._scenario import sample_channels

_DEFAULT_DROPS = 4
_DRAWING = ("broadside", "scenario", "paths")
_READING = ("variable", "axes", "conjugate")
_ERRORS = ("gain_error_db", "angle_error")


def add_channel(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("channel").add_argument
    add("--drops", **COUNT, help=f"drops to draw (default {_DEFAULT_DROPS}) or to read from a file")
    add("--users", **COUNT, help="users to draw (default 4), or how many the file has")
    add("--broadside", action="store_true", default=None, help="draw the users in front")
    add(
        "--scenario",
        type=str.lower,
        choices=("paper", "rayleigh"),
        help="what to draw: the paper's paths (default), or correlated Rayleigh fading",
    )
    add("--paths", **COUNT, help="Rayleigh fading as N plane waves, so the last layer can morph")
    carrier = f"{DEFAULT_FREQUENCY_HZ / 1e9:g}"
    summary = f"the carrier, for the drawn path loss and a .csv's millimetres (default {carrier})"
    add("--frequency-ghz", **NUMBER, help=summary)
    add("--channel", metavar="FILE", help="your own channels: .mat, .npy, .npz, .pt, .h5 or .csv")
    add("--variable", metavar="NAME", help="the array to read from the file")
    add("--axes", metavar="ORDER", help="the file's order of b drops, k users, n atoms, c re/im")
    add("--conjugate", action="store_true", default=None, help="conjugate the file's channel")
    summary = "a near-field user, in wavelengths from the last layer's centre; can be repeated"
    add("--point", **POINTS, help=summary)

    add = parser.add_argument_group("channel errors").add_argument
    add("--error-samples", **COUNT, help="replace each drop by N copies with random errors")
    add("--gain-error-db", **NUMBER, help="the mean power of each path's relative error")
    add("--angle-error", **NUMBER, help="the standard deviation of each angle, in radians")
    add("--error-seed", **COUNT, help="(default: --seed)")


def names_a_channel(arguments: argparse.Namespace) -> bool:
    return bool(given(arguments, "channel", "point", *_DRAWING))


def channel_from(
    arguments: argparse.Namespace,
    geometry: Geometry,
    frequency_hz: float,
    saved: Channel | None = None,
) -> Channel:
    """The channel before any errors. It is the `saved` one if the flags name no other."""
    drops = None if arguments.drops is None else check.integer("--drops", arguments.drops)
    if arguments.channel is not None:
        refuse(arguments, _DRAWING, "applies to drawn drops, not to those of --channel")
        refuse(arguments, ["point"], "and --channel both give the users; use one of them")
        reading = given(arguments, *_READING, "users")
        channel = load_channel(arguments.channel, geometry=geometry, **reading)
        first = _first(channel, drops, "")
        print(f"Read {channel}", flush=True)
        return first
    refuse(arguments, _READING, "describes a file, and there is no --channel")
    if arguments.point is not None:
        refuse(arguments, (*_DRAWING, "drops", "users"), "applies to drawn drops, not to --point")
        return Channel.from_points(arguments.point)
    if saved is not None and not names_a_channel(arguments):
        remedy = " (--scenario paper draws new drops)"
        if arguments.users not in (None, saved.users):
            raise check.expected("--users", f"the file's {saved.users}{remedy}", arguments.users)
        return _first(saved, drops, remedy)
    terms: dict[str, Any] = {} if saved is None else {"users": saved.users}
    terms |= given(arguments, "users", "seed")
    drops = drops or _DEFAULT_DROPS
    if arguments.scenario == "rayleigh":
        refuse(arguments, ["broadside"], "applies to the paper's scenario, not to rayleigh")
        terms |= given(arguments, "paths")
        return sample_rayleigh(geometry, drops, frequency_hz=frequency_hz, **terms)
    refuse(arguments, ["paths"], "applies to --scenario rayleigh")
    terms |= given(arguments, "broadside")
    return sample_channels(drops, frequency_hz=frequency_hz, **terms)


def _first(channel: Channel, drops: int | None, remedy: str) -> Channel:
    if drops is not None and drops > channel.drops:
        raise check.expected("--drops", f"at most the file's {channel.drops}{remedy}", drops)
    return channel[:drops]


def with_errors(arguments: argparse.Namespace, channel: Channel) -> Channel:
    if arguments.error_samples is None:
        refuse(arguments, (*_ERRORS, "error_seed"), "needs --error-samples")
        return channel
    if not (errors := given(arguments, *_ERRORS)):
        raise ValueError("--error-samples needs --gain-error-db or --angle-error")
    seed = arguments.seed if arguments.error_seed is None else arguments.error_seed
    samples = check.integer("--error-samples", arguments.error_samples)
    return channel.perturbed(samples, seed=seed, **errors)
