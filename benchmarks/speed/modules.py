"""The modules against the plain module that a user would write, in float32 on one thread.

python -m benchmarks.speed.modules [--compiled] [--publish]
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

import torchsim
from benchmarks.common import RESULTS, add_publish_option, destination, hardware, table, write_rows

SIZES = ((6, 1), (6, 256), (16, 32))  # atoms along a side, and drops
ROUNDS = 15
ROUND_SECONDS = 0.015


def phasor(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


class Plain(nn.Module):
    """Flat gaps computed once, bent gaps by broadcasting, the field from the antennas, autograd."""

    def __init__(self, geometry: torchsim.Geometry) -> None:
        super().__init__()
        self.lateral = [geometry.lateral_squared(k).float().T.contiguous() for k in range(6)]
        self.flat = [self.gap(layer, torch.zeros(())) for layer in range(6)]
        self.xz = geometry.atom_xz().float().T.contiguous()

    def gap(self, layer: int, offset: Tensor) -> Tensor:
        y = 1 + offset
        d = (self.lateral[layer] + y * y).sqrt()
        size = 0.25 * y / (d * d)
        return torch.complex(size / (2 * math.pi * d), -size) * phasor(2 * math.pi * d)

    def carry(self, field: Tensor | None, phases: Tensor, morph: Tensor | None) -> Tensor:
        """`phases` and `morph` are [L, N] or [L, B, 1, N]. No field means each antenna alone."""
        heights = None if morph is None else morph.unbind()
        for layer, response in enumerate(phasor(phases).unbind()):
            gap = self.flat[layer]
            if heights is not None:
                behind = torch.atleast_2d(heights[layer - 1]).mT if layer else 0
                gap = self.gap(layer, heights[layer] - behind)
            field = (gap if field is None else field @ gap) * response
        return field

    def forward(self, channel: torchsim.Channel, phases: Tensor, morph: Tensor | None) -> Tensor:
        h = channel.matrix
        if h is None:
            sine = channel.zenith.sin()
            turns = torch.stack([channel.azimuth.cos() * sine, channel.zenith.cos()], -1) @ self.xz
            if morph is not None:
                turns = turns + (channel.azimuth.sin() * sine)[..., None] * morph[-1][..., None, :]
            h = (channel.gain[..., None] * phasor(2 * math.pi * turns)).sum(2)
        return h @ self.carry(None, phases, morph).mT


class PlainLayer(nn.Module):
    """One flat layer of `Plain`, as a module of its own."""

    def __init__(self, gap: Tensor, phases: Tensor) -> None:
        super().__init__()
        self.gap = gap
        self.phases = nn.Parameter(phases.detach().clone())

    def forward(self, field: Tensor) -> Tensor:
        return (field @ self.gap) * phasor(self.phases)


def cases(side: int, drops: int, bent: bool) -> Iterator[tuple[str, Callable, Callable]]:
    """A name, our call and the plain one. Both give the same tensor."""
    geometry = torchsim.Geometry(atoms=(side, side))
    paths = torchsim.sample_channels(drops).scaled(1e6).to(torch.float32)
    plain = Plain(geometry)
    sim = torchsim.SIM(geometry, "sfim" if bent else "rsim")
    torch.manual_seed(0)
    for name, parameter in sim.named_parameters():
        nn.init.uniform_(parameter, *((-0.2, 0.2) if "morph" in name else (0, 2 * math.pi)))
    phases = nn.Parameter(sim.phases.detach())
    morph = nn.Parameter(sim.morph.detach()) if bent else None
    yield "SIM", lambda: sim(paths), lambda: plain(paths, phases, morph)

    if not bent:
        matrix = torchsim.Channel.from_matrix(paths.response(geometry))
        yield "SIM, matrix channel", lambda: sim(matrix), lambda: plain(matrix, phases, None)

    layers = nn.Sequential(*sim.layers)
    field = torch.randn(drops, geometry.antennas, dtype=torch.complex64)
    yield "Sequential", lambda: layers(field), lambda: plain.carry(field, phases, morph)
    if not bent:  # six calls of a module cost more than one, whoever wrote them
        plain_layers = nn.Sequential(*map(PlainLayer, plain.flat, phases))
        yield "Sequential, against plain layers", lambda: layers(field), lambda: plain_layers(field)

    own_phases = nn.Parameter(6 * torch.rand(drops, *phases.shape))
    own_morph = nn.Parameter(0.4 * torch.rand(drops, *phases.shape) - 0.2) if bent else None

    def by_layer(values: Tensor | None) -> Tensor | None:
        return None if values is None else values.transpose(0, 1).unsqueeze(2)

    yield (
        "cascaded_channel",
        lambda: torchsim.cascaded_channel(geometry, paths, own_phases, own_morph),
        lambda: plain(paths, by_layer(own_phases), by_layer(own_morph)),
    )


def interleaved(*calls: Callable[[], object]) -> list[float]:
    """The median CPU microseconds of each call, over rounds in which they take turns."""
    seconds: list[list[float]] = [[] for _ in calls]
    for _ in range(1 + ROUNDS):
        for call, own in zip(calls, seconds, strict=True):
            count = 0
            began = time.process_time()
            while time.process_time() - began < ROUND_SECONDS:
                call()
                count += 1
            own.append((time.process_time() - began) / count)
    return [1e6 * statistics.median(own[1:]) for own in seconds]  # the first round warms up


def with_backward(call: Callable[[], Tensor]) -> Callable[[], None]:
    return lambda: torch.view_as_real(call()).square().sum().backward()


def against_plain() -> Iterator[dict]:
    for bent in (False, True):
        for side, drops in SIZES:
            for name, ours, plain in cases(side, drops, bent):
                with torch.no_grad():
                    assert (ours() - plain()).norm() < 1e-3 * plain().norm(), name
                    forward = interleaved(ours, plain)
                both = interleaved(with_backward(ours), with_backward(plain))
                yield {
                    "call": name,
                    "layers": "bent" if bent else "flat",
                    "atoms": f"{side}x{side}",
                    "drops": drops,
                    "forward_us": forward[0],
                    "forward_ratio": forward[0] / forward[1],
                    "with_backward_us": both[0],
                    "with_backward_ratio": both[0] / both[1],
                }


def learning_step() -> float:
    """The microseconds of cascade, precoder and rates for one drop, as a mean over 16 drops."""
    geometry = torchsim.Geometry()
    drops = list(torchsim.sample_channels(16).to(torch.float32))
    torch.manual_seed(0)
    actions = [(6 * torch.rand(6, 36), 0.4 * torch.rand(6, 36) - 0.2) for _ in drops]

    def steps() -> None:
        for channel, action in zip(drops, actions, strict=True):
            g = torchsim.cascaded_channel(geometry, channel, *action)
            torchsim.rates(g, torchsim.wmmse(g))

    return interleaved(steps)[0] / len(drops)


def compiled_step() -> list[float]:
    """The microseconds of a training step of the default stack on 256 drops: eager, compiled."""
    sim = torchsim.SIM(torchsim.Geometry())
    channel = torchsim.sample_channels(256).to(torch.float32)
    precoder = 0.1 * torch.eye(6, 4)

    def loss() -> Tensor:
        return -torchsim.rates(sim(channel), precoder).sum()

    compiled = torch.compile(loss, fullgraph=True)
    compiled()  # while the layers are flat
    torch.manual_seed(0)
    for parameter in sim.parameters():
        nn.init.uniform_(parameter, -0.2, 0.2)
    want, got = (torch.cat(torch.autograd.grad(f(), sim.parameters())) for f in (loss, compiled))
    assert (got - want).norm() < 1e-2 * want.norm()
    return interleaved(lambda: loss().backward(), lambda: compiled().backward())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--compiled", action="store_true", help="also time torch.compile")
    add_publish_option(parser)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows = list(against_plain())
    write_rows(destination(arguments, RESULTS / "modules.csv"), rows)
    cells = [[round(v, 2) if isinstance(v, float) else v for v in row.values()] for row in rows]
    print(table(list(rows[0]), cells), hardware(), sep="\n\n")
    print(f"A step of reinforcement learning: {learning_step():.0f} µs")
    if arguments.compiled:
        print("A training step: {:.0f} µs, and {:.0f} µs compiled".format(*compiled_step()))


if __name__ == "__main__":
    main()
