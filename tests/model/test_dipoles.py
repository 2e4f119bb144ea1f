"""The dipole model against Maxwell's equations."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import jacfwd, jacrev, vmap

from torchsim import Channel, Dipoles, Geometry, cascaded_channel, project_morph, sample_channels
from torchsim.model.dipoles._fields import green_matrix, point_receivers
from torchsim.model.dipoles._polarisability import Lattice, lattice_sum
from torchsim.model.dipoles._system import System

SMALL = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=(0.9, 0.7), atom_spacing=0.45)
AHEAD = Channel.from_paths([[1.0]], [[-math.pi / 2]], [[math.pi / 2]])


def drawn(geometry, seed, drops=1):
    shape = 2, drops, geometry.layers, geometry.atoms_per_layer
    phases, heights = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape))
    return math.pi * phases, project_morph(geometry, heights / 2)


def system_of(geometry, phases, morph, loss=0.02):
    lattice = Lattice.of(geometry.atom_spacing, loss)
    return System.of(geometry, lattice, (1j * phases).exp()[:, None], morph)


def through(geometry, channel, phases, morph=None, loss=0.02):
    return cascaded_channel(geometry, channel, phases, morph, propagation=Dipoles(loss))


@pytest.mark.parametrize("name", ["small", "uneven", "default"])
def test_matches_a_t_matrix_solver(cases, name):
    with np.load(cases / f"treams_{name}.npz") as file:
        case = dict(file)
    geometry = Geometry(
        len(case["gaps"]),
        case["atoms"],
        case["antennas"],
        gaps=case["gaps"],
        atom_spacing=case["atom_spacing"],
    )
    paths = Channel.from_paths(np.ones((8, 1)), case["azimuth"][:, None], case["zenith"][:, None])
    found = through(geometry, paths, case["phases"], case["morph"], case["loss"])
    np.testing.assert_allclose(found[0], case["channel"], rtol=0, atol=1e-10)


def test_couplings_are_the_textbook_fields_of_dipoles():
    positions = np.random.default_rng(0).uniform(-1, 1, (2, 3))
    offset = positions[0] - positions[1]
    kr, u = 2 * np.pi * np.linalg.norm(offset), offset / np.linalg.norm(offset)
    wave, (x, _, z) = 1.5 * np.exp(1j * kr) / kr, np.eye(3)

    def same(p):
        return wave * (np.cross(np.cross(u, p), u) + (3 * u * (u @ p) - p) * (kr**-2 - 1j / kr))

    def curl(p):
        return wave * np.cross(u, p) * (1 - 1 / (1j * kr))

    expected = [[z @ same(z), -z @ curl(x)], [x @ curl(z), x @ same(x)]]
    np.testing.assert_allclose(green_matrix(torch.from_numpy(positions))[::2, 1::2], expected)


@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.5, 0.8])
def test_lattice_sum_equals_a_smoothly_windowed_sum(spacing):
    x, z = np.meshgrid(*[np.arange(-300, 301) * spacing] * 2)
    r = np.hypot(x, z)
    z, r = z[r > 0], r[r > 0]
    kr, t = 2 * np.pi * r, (z / r) ** 2
    terms = 1.5 * np.exp(1j * kr) / kr * (1 - t + (3 * t - 1) * (kr**-2 - 1j / kr))
    window = np.exp(-((r / (200 * spacing)) ** 8))
    assert lattice_sum(spacing) == pytest.approx((terms * window).sum(), abs=1e-6)


@given(st.floats(0.05, 0.999))
def test_an_endless_layer_radiates_only_its_plane_waves(spacing):
    assert lattice_sum(spacing).imag == pytest.approx(3 / (4 * math.pi * spacing**2) - 1, abs=1e-9)


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.02, 0.5]), st.floats(0.31, 0.95))
def test_radiated_absorbed_and_returned_power_add_up_to_the_available(seed, loss, spacing):
    geometry = SMALL.replace(atom_spacing=spacing)
    phases, morph = drawn(geometry, seed)
    precoder = torch.from_numpy(np.random.default_rng(seed).normal(size=(1, 2, 3, 2)) @ [1, 1j])
    system = system_of(geometry, phases, morph, loss)
    moments = (system.moments() @ precoder).unflatten(1, (2, -1))
    fed = (system.feeds @ precoder).unflatten(1, (2, -1))
    absorbed = loss * moments[:, :, 2:].abs().square().sum()
    returned = (moments - fed)[:, :, :2].abs().square().sum()
    radiated = Dipoles(loss).radiated_power(geometry, phases, morph, precoder).item()
    assert radiated > 0
    torch.testing.assert_close(radiated + absorbed + returned, precoder.abs().square().sum())


def test_radiated_power_is_the_integral_of_both_polarisations_over_the_sphere():
    phases, morph = drawn(SMALL, 1)
    system = system_of(SMALL, phases, morph)
    electric, magnetic = system.moments()[0, :, 0].view(2, -1).numpy()
    cosine, weights = np.polynomial.legendre.leggauss(40)
    turn, sine = np.arange(80)[:, None] * np.pi / 40, np.sqrt(1 - cosine**2)
    v = np.stack(np.broadcast_arrays(np.cos(turn) * sine, np.sin(turn) * sine, cosine), -1)
    waves = np.exp(-2j * np.pi * v @ system.positions[0].numpy().T)
    field = np.cross(np.cross(v, [0, 0, 1]), v) * (waves @ electric)[..., None]
    field -= np.cross(v, [1, 0, 0]) * (waves @ magnetic)[..., None]
    integral = 1.5 * (np.square(np.abs(field)).sum(-1) * weights).mean(0).sum() / 2
    first = torch.eye(2, 1, dtype=torch.complex128)[None]
    assert Dipoles().radiated_power(SMALL, phases, morph, first).item() == pytest.approx(integral)


def test_a_link_is_the_same_in_both_directions():
    phases, morph = drawn(SMALL, 2)
    point = torch.tensor([[[0.7, 3.0, -0.4]]], dtype=torch.float64)
    outwards = through(SMALL, Channel.from_points(point), phases, morph)[0, 0]
    # The receiver now sends, facing back, and the antennas receive.
    system = system_of(SMALL, phases, morph)
    place = point + torch.tensor([0.45, 0, 0.225], dtype=torch.float64)
    coupling = green_matrix(torch.cat([system.positions, place], 1))[0].view(2, 15, 2, 15)
    incident = (coupling[:, :-1, 0, -1] - coupling[:, :-1, 1, -1]).flatten() * 1j / math.sqrt(2)
    moments = torch.linalg.solve(system.matrix()[0], system.polarisability[0] * incident)
    electric, magnetic = (incident + green_matrix(system.positions)[0] @ moments).view(2, -1)[:, :2]
    torch.testing.assert_close((electric - magnetic) / math.sqrt(8), outwards)


@pytest.mark.parametrize(
    ("t", "r"), [(np.exp(0.7j), 0), (-1, 0), (np.exp(-2j), 0), (0.6j, 0.5), (0.5 - 0.4j, -0.3j)]
)
def test_a_large_uniform_layer_tends_to_the_atoms_transmission_and_reflection(t, r):
    def errors(side):
        """Of transmission and reflection, for a Gaussian beam that fits the layer."""
        x, z = (Geometry(atoms=(side, side)).atom_xz() - (side - 1) / 4).unbind(1)
        beam = (-(x**2 + z**2) / (side / 8) ** 2).exp().to(torch.complex128)
        responses = torch.tensor([t, r], dtype=torch.complex128).view(2, 1, 1)
        alpha = Lattice.of(0.5, 0.0).polarisability(responses).repeat_interleave(side**2)
        green = green_matrix(torch.stack([x, 0 * x, z], 1))
        matrix = torch.eye(2 * side**2) - alpha[:, None] * green
        electric, magnetic = torch.linalg.solve(matrix, alpha * beam.repeat(2)).view(2, -1) @ beam
        scale = 1j * 3 / math.pi / (beam @ beam)  # a sheet of unit moments sends jΓ each way
        transmitted, reflected = 1 + scale * (electric + magnetic), scale * (electric - magnetic)
        return abs(transmitted - t).item(), abs(reflected - r).item()

    (small, _), (large, reflected) = errors(8), errors(18)
    assert large < min(0.04, small / 3)
    assert reflected < (0.02 if r else 1e-9)


def test_a_bare_antenna_has_a_gain_of_three_and_obeys_friis():
    geometry, transparent = Geometry(layers=1, atoms=(1, 1), antennas=1), torch.zeros(1, 1)
    far = through(geometry, AHEAD, transparent).item()
    assert abs(far) ** 2 == pytest.approx(3)
    near = through(geometry, Channel.from_points([[0.0, 994.0, 0.0]]), transparent).item()
    assert abs(near) == pytest.approx(3 / (4 * math.pi * 1000), rel=1e-6)


def test_a_distant_point_sees_the_far_field():
    phases, morph = drawn(SMALL, 3)
    distance = 1e6
    point = through(SMALL, Channel.from_points([[0.0, distance, 0.0]]), phases, morph)
    plane = through(SMALL, AHEAD, phases, morph) * math.sqrt(3) / (4 * math.pi * distance)
    torch.testing.assert_close(point, plane, rtol=1e-4, atol=0)


def test_a_receiver_is_deaf_to_what_comes_from_behind_it():
    source = torch.zeros(1, 3, dtype=torch.float64)
    rows = point_receivers(torch.tensor([[0, 1e3, 0], [0, -1e3, 0.0]]).double(), source).abs()
    assert rows[1].max() < 1e-6 * rows[0].min()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_straight_backwards_is_finite_and_so_is_its_gradient(dtype):
    angles = torch.tensor([[math.pi / 2, math.pi / 2 + 1e-4]], dtype=dtype, requires_grad=True)
    phases, morph = (part.to(dtype) for part in drawn(SMALL, 4))
    g = through(SMALL, Channel.from_paths(torch.ones_like(angles), angles, angles), phases, morph)
    assert g.dtype == dtype.to_complex()
    assert g.isfinite().all()
    assert torch.autograd.grad(g.abs().sum(), angles)[0].isfinite().all()


@pytest.mark.parametrize("form", ["paths", "points"])
def test_gradients_match_finite_differences(form):
    phases, morph = drawn(SMALL, 5, drops=2)
    phases[0, 0, 0] = 0
    where = torch.tensor([[0.3, 2.0, -1.1], [-2.0, 1.5, 0.4]], dtype=torch.float64)

    def cascade(phases, morph, where):
        paths = Channel.from_paths(torch.ones_like(where), where, where.flip(0))
        return through(
            SMALL, paths if form == "paths" else Channel.from_points(where), phases, morph
        )

    inputs = [part.requires_grad_() for part in (phases, morph, where)]
    assert torch.autograd.gradcheck(cascade, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(cascade, inputs, fast_mode=True)


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_second_derivatives_are_right_in_every_mode(outer, inner):
    geometry = Geometry(layers=1, atoms=(2, 1), antennas=1, gaps=0.6)

    def power(x):
        return through(geometry, AHEAD, x[None, :2], x[None, 2:]).abs().square().sum()

    x, steps = torch.tensor([1.0, 2.5, 0.1, -0.2]).double(), 1e-6 * torch.eye(4).double()
    slope = jacrev(power)
    expected = torch.stack([(slope(x + step) - slope(x - step)) / 2e-6 for step in steps])
    torch.testing.assert_close(outer(inner(power))(x), expected, rtol=1e-6, atol=1e-7)


def test_batches_and_vmap_agree_with_single_drops():
    channel, (phases, morph) = sample_channels(3, broadside=True).scaled(1e7), drawn(SMALL, 6, 3)
    each = torch.cat([through(SMALL, channel[i], phases[i], morph[i]) for i in range(3)])
    torch.testing.assert_close(through(SMALL, channel, phases, morph), each)
    mapped = vmap(lambda p, y: through(SMALL, channel, p, y))(phases, morph)
    torch.testing.assert_close(mapped.diagonal(0, 0, 1).movedim(2, 0), each)
    torch.testing.assert_close(through(SMALL, channel, phases, morph[0])[0], each[0])


def test_follows_the_device():
    phases = torch.zeros(3, 2, 6, device="meta")
    assert through(SMALL, sample_channels(3), phases).device.type == "meta"


def test_a_batch_does_not_hang_after_the_thread_count_was_set():
    program = (
        "import torch; from torchsim.model.dipoles._solve import solve; torch.set_num_threads(2);"
        "a = torch.randn(2, 444, 444, dtype=torch.complex128); x = solve(a, a[..., :1]);"
        "assert torch.allclose(a @ x, a[..., :1])"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120, capture_output=True)


@pytest.mark.parametrize(
    ("geometry", "channel", "message"),
    [
        (SMALL, Channel.from_matrix(np.ones((1, 6))), "channel: .*got a matrix; every layer"),
        (SMALL.replace(atom_spacing=1), AHEAD, "atom_spacing: .*got 1; .*grating lobes"),
        (SMALL.replace(antenna_positions=[[0, 1], [0, 1]]), AHEAD, "antenna_positions: .*differ"),
    ],
)
def test_refuses_what_is_outside_the_model(geometry, channel, message):
    with pytest.raises(ValueError, match=message):
        through(geometry, channel, torch.zeros(2, 6))


@pytest.mark.parametrize("loss", [-0.1, math.nan, "0.1", None])
def test_refuses_a_bad_loss(loss):
    with pytest.raises(ValueError, match="loss: expected"):
        Dipoles(loss)
