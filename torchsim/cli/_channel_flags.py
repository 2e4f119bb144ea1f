"""The flags that choose the users and the probes: drawn, from a file, or at points; and errors."""

import argparse
from typing import Any

import torch

from torchsim._support import _checks as check
from torchsim.cli._flags import COUNT, NUMBER, POINTS, READING, SWITCH, given, refuse
from torchsim.io._load_channel import load_channel
from torchsim.io._load_target import reworded
from torchsim.model._geometry import Geometry
from torchsim.model.channels._channel import Channel
from torchsim.model.channels._rayleigh import sample_rayleigh
from torchsim.model.channels._scenario import sample_channels

DEFAULT_DROPS = 4
_DRAWING = ("broadside", "scenario", "paths")
_PROBE_SOURCES = ("probes", "probe_point", "draw_probes")
_ERRORS = ("gain_error_db", "angle_error")


def add_reading(add: Any, prefix: str, letters: str) -> None:
    add(f"{prefix}variable", metavar="NAME", help="the array to read from that file")
    add(f"{prefix}axes", metavar="ORDER", help=f"its order of {letters}")
    add(f"{prefix}conjugate", **SWITCH, help="conjugate its channel")


def add_channel(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("channel").add_argument
    add("--drops", **COUNT, help=f"drops to draw (default {DEFAULT_DROPS}) or to read from a file")
    add("--users", **COUNT, help="users to draw (default 4), or how many the file has")
    add("--broadside", **SWITCH, help="draw the users in front")
    add(
        "--scenario",
        type=str.lower,
        choices=("paper", "rayleigh"),
        help="what to draw: the paper's paths (default), or correlated Rayleigh fading",
    )
    add("--paths", **COUNT, help="Rayleigh fading as N plane waves, so the last layer can morph")
    add("--channel", metavar="FILE", help="your own channels: .mat, .npy, .npz, .pt, .h5 or .csv")
    add_reading(add, "--", "b drops, f subcarriers, k users, n atoms, c re/im")
    summary = "a near-field user, in wavelengths from the last layer's centre; can be repeated"
    add("--point", **POINTS, help=summary)

    add = parser.add_argument_group("channel errors").add_argument
    add("--error-samples", **COUNT, help="replace each drop by N copies with random errors")
    add("--gain-error-db", **NUMBER, help="the mean power of each path's relative error")
    add("--angle-error", **NUMBER, help="the standard deviation of each angle, in radians")
    add("--error-seed", **COUNT, help="(default: --seed)")


def add_probes(add: Any, summary: str) -> None:
    add("--probes", metavar="FILE", help=f"{summary}, in a file as for --channel; or none")
    add_reading(add, "--probes-", "axes, as for --axes")
    add("--probe-point", **POINTS, help="instead, a probe at a point; can be repeated")
    add("--draw-probes", **COUNT, help="instead, draw N probes in the same way as the users")


def names_a_channel(arguments: argparse.Namespace) -> bool:
    return bool(given(arguments, "channel", "point", *_DRAWING))


def receivers_from(
    arguments: argparse.Namespace,
    geometry: Geometry,
    frequency_hz: float,
    saved: Channel | None,
    default_drops: int,
) -> tuple[Channel, Channel | None]:
    """The users before any errors, which are the `saved` ones by default; and any new probes."""
    drops = None if arguments.drops is None else check.integer("--drops", arguments.drops)
    probes = _given_probes(arguments, geometry)
    if (channel := _given_channel(arguments, geometry, saved, drops)) is not None:
        refuse(arguments, ["draw_probes"], "needs drawn users, such as those of --scenario paper")
        return channel, probes
    users = 4 if saved is None else saved.users
    if arguments.users is not None:
        users = check.integer("--users", arguments.users)
    extra = 0
    if arguments.draw_probes is not None:
        extra = check.integer("--draw-probes", arguments.draw_probes)
    # More receivers leave the first ones as they were, so probes do not change the users.
    sizes = drops or default_drops, users + extra, arguments.seed
    if arguments.scenario == "rayleigh":
        refuse(arguments, ["broadside"], "applies to the paper's scenario, not to rayleigh")
        drawn = sample_rayleigh(geometry, *sizes, paths=arguments.paths, frequency_hz=frequency_hz)
    else:
        refuse(arguments, ["paths"], "applies to --scenario rayleigh")
        drawn = sample_channels(*sizes, frequency_hz=frequency_hz, **given(arguments, "broadside"))
    if extra:
        probes = drawn._map(lambda part: part[:, users:])
    return drawn._map(lambda part: part[:, :users]), probes


def _given_channel(
    arguments: argparse.Namespace, geometry: Geometry, saved: Channel | None, drops: int | None
) -> Channel | None:
    """`None` if the users are to be drawn."""
    if arguments.channel is not None:
        refuse(arguments, _DRAWING, "applies to drawn drops, not to those of --channel")
        refuse(arguments, ["point"], "and --channel both give the users; use one of them")
        reading = given(arguments, *READING, "users")
        channel = load_channel(arguments.channel, geometry=geometry, **reading)
        first = _first(channel, drops, "")
        print(f"Read {channel}", flush=True)
        return first
    refuse(arguments, READING, "describes a file, and there is no --channel")
    if arguments.point is not None:
        refuse(arguments, (*_DRAWING, "drops", "users"), "applies to drawn drops, not to --point")
        return Channel.from_points(arguments.point)
    if saved is None or names_a_channel(arguments):
        return None
    if arguments.users not in (None, saved.users):
        raise check.expected("--users", f"the saved design's {saved.users}", arguments.users)
    return _first(saved, drops, " (--scenario paper draws new drops)")


def _given_probes(arguments: argparse.Namespace, geometry: Geometry) -> Channel | None:
    if len(given(arguments, *_PROBE_SOURCES)) > 1:
        raise ValueError("--probes, --probe-point and --draw-probes each give the probes; use one")
    if arguments.probes in (None, "none"):
        reading = [f"probes_{name}" for name in READING]
        refuse(arguments, reading, "describes a file, and there is no --probes")
        return arguments.probe_point and Channel.from_points(arguments.probe_point)
    with reworded({"--(axes|variable)": r"--probes-\1"}):
        keywords = given(arguments, *READING, prefix="probes_")
        probes = load_channel(arguments.probes, geometry=geometry, **keywords)
    print(f"Read {probes} as the probes", flush=True)
    return probes


def probes_for(arguments: argparse.Namespace, probes: Channel, drops: int) -> Channel:
    """For `drops` drops of users and their copies with errors. The probes have no errors."""
    if probes.drops == 1:
        return probes
    # A file with more drops than --channel is probably the wrong one, unless both are cut short.
    may_cut = arguments.drops is not None or arguments.probes is None
    if probes.drops < drops or (probes.drops > drops and not may_cut):
        raise check.expected("--probes", f"1 drop, or the users' {drops}", probes.drops)
    return probes[torch.arange(drops).repeat_interleave(arguments.error_samples or 1)]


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
