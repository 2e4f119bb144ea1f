"""The differentiable functions under `torch.func`, and on devices other than the CPU."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import functional_call, hessian, jacfwd, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsim as ts
from torchsim.model.diffraction import _gaps

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=0.4)
WAVES = ts.sample_channels(1, users=2, broadside=True).scaled(3e6)
POINTS = ts.Channel.from_points([[0.0, 3, 1], [2, 4, 0]])
RANDOM = torch.Generator().manual_seed(0)
PHASES = 6 * torch.rand(2, 6, dtype=torch.float64, generator=RANDOM)
BENT = 0.1 * torch.rand(2, 6, dtype=torch.float64, generator=RANDOM) - 0.05
FLAT = torch.zeros_like(BENT)
G = torch.randn(2, 2, dtype=torch.complex128, generator=RANDOM)
LAYER = ts.FlexibleLayer(GEOMETRY, 1, passive=True).double()


def through_sim(architecture):
    sim = ts.SIM(GEOMETRY, architecture).double()

    def call(x):
        values = {f"layers.{i}.phases": PHASES[i] + x[i] for i in range(2)}
        values |= {f"layers.{i}.morph": x[i, : len(sim.layers[i].morph)] for i in range(2)}
        return functional_call(sim, values, (WAVES,))

    return call


def through_layer(x):
    return functional_call(LAYER, {"phases": PHASES[0], "morph": x[0]}, (PHASES.cos(), x[1]))


def near_g(x):
    return G + torch.complex(x[:, :2], x[:, 2:4])


FUNCTIONS = {
    "morph": lambda x: ts.cascaded_channel(GEOMETRY, WAVES, PHASES, x),
    "passive": lambda x: ts.cascaded_channel(GEOMETRY, WAVES, PHASES, x, passive=True),
    "phases": lambda x: ts.cascaded_channel(GEOMETRY, WAVES, x),
    "points": lambda x: ts.cascaded_channel(GEOMETRY, POINTS, PHASES, x),
    "positions": lambda x: ts.Channel.from_points(x[:, :3] + 2, x[:, 3] + 1).response(GEOMETRY),
    "angles": lambda x: ts.Channel.from_paths(x + 1, x + 2, x - 1).response(GEOMETRY, x[0]),
    "matrix": lambda x: ts.cascaded_channel(GEOMETRY, ts.Channel.from_matrix(x + 1), PHASES, x),
    "sfim module": through_sim("sfim"),
    "dsim module": through_sim("dsim"),
    "layer": through_layer,
    "rates": lambda x: ts.rates(near_g(x), G, 30 + x[:, 5]),
    "zero-forcing": lambda x: ts.zero_forcing(near_g(x)),
    "wmmse": lambda x: ts.wmmse(near_g(x), 40, 30, 1 + x[:, 5], iterations=2),
    "projection": lambda x: ts.project_morph(GEOMETRY, x + 0.2 * PHASES.sin()),
}


def scalar(name):
    def call(x):
        values = FUNCTIONS[name](x).flatten()
        values = torch.view_as_real(values).flatten() if values.is_complex() else values
        return (values + torch.linspace(0, 1, len(values), dtype=values.dtype)).square().sum()

    return call


def by_differences(function, x, step=1e-5):
    shifts = step * torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape)
    slopes = [(function(x + shift) - function(x - shift)) / (2 * step) for shift in shifts]
    return torch.stack(slopes).view(*x.shape, *slopes[0].shape)


def assert_near(got, want):
    assert want.abs().max() > 0
    torch.testing.assert_close(got, want, rtol=0, atol=1e-5 * want.abs().max().item())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_at_a_flat_shape_match_finite_differences(name):
    function = scalar(name)
    want = by_differences(function, FLAT)
    assert_near(jacfwd(function)(FLAT), want)
    assert_near(jacrev(function)(FLAT), want)
    assert_near(hessian(function)(FLAT), by_differences(jacrev(function), FLAT))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vmap_matches_a_loop(name):
    batch = torch.stack([FLAT, BENT])
    assert_near(vmap(FUNCTIONS[name])(batch), torch.stack([FUNCTIONS[name](x) for x in batch]))


def test_forward_mode_and_nested_transforms_see_every_atom_of_a_flat_layer():
    function = scalar("morph")
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(function(forward_ad.make_dual(FLAT, BENT))).tangent
    assert_near(slope, (by_differences(function, FLAT) * BENT).sum())

    def by_phase(morph):
        return jacrev(lambda p: ts.cascaded_channel(GEOMETRY, WAVES, p, morph).real.sum())(PHASES)

    assert_near(jacfwd(by_phase)(FLAT).permute(2, 3, 0, 1), by_differences(by_phase, FLAT))


def test_passive_gaps_by_fft_have_the_same_second_derivatives(monkeypatch):
    sim = ts.SIM(GEOMETRY, "dsim", passive=True).double()

    def function(shifts):
        values = {f"layers.{i}.morph": shifts[i : i + 1] for i in range(2)}
        return functional_call(sim, values, (WAVES,)).abs().square().sum()

    want = hessian(function)(BENT[0, :2])
    monkeypatch.setattr(_gaps, "FFT_MIN_ATOMS", 1)
    assert_near(hessian(function)(BENT[0, :2]), want)


def test_quantize_passes_the_gradient_straight_through_under_vmap():
    slopes = vmap(jacfwd(lambda x: ts.quantize(x, 2)))(PHASES)
    assert slopes.equal(torch.eye(6, dtype=torch.float64).expand(2, 6, 6))


class NoDoubleOnDevice(TorchDispatchMode):
    """Makes the meta device refuse float64, as Apple's GPUs do."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            wide = isinstance(tensor, torch.Tensor) and tensor.dtype.to_real() == torch.float64
            assert not (wide and tensor.is_meta), function
        return result


@pytest.mark.parametrize("channel", [WAVES, POINTS], ids=["waves", "points"])
@pytest.mark.parametrize("architecture", ["rsim", "dsim", "sfim"])
def test_a_float32_stack_needs_no_float64_on_its_device(architecture, channel):
    sim = ts.SIM(GEOMETRY, architecture, bits=2, passive=True).to("meta")
    with NoDoubleOnDevice():
        rates = ts.rates(sim(channel), torch.ones(2, 2, device="meta"))
        rates.sum().backward()
        sim.project_()
        field = sim.layers[0](torch.ones(2), source_heights=[0.0, 0.1])
    assert rates.is_meta and rates.dtype == torch.float32 and field.is_meta


def test_the_default_device_changes_nothing_for_inputs_on_the_cpu():
    def everything():
        problem = ts.Problem(GEOMETRY.replace(), WAVES, min_rate=0.1, weights=[1, 2])
        found = ts.optimize(problem, init="zf", max_iterations=2)
        g = ts.cascaded_channel(GEOMETRY, POINTS, PHASES)
        return ts.project_morph(GEOMETRY, 9 * BENT), g, ts.wmmse(g, iterations=2), found.rates

    want = everything()
    with torch.device("meta"):
        got = everything()
    torch.testing.assert_close(got, want)
