"""`fit`, with every figure of its results worked out again by plain loops."""

import math
import signal

import numpy as np
import plain
import pytest
import torch

import torchsim
from torchsim import Channel, Geometry, cascaded_channel, fit
from torchsim.solvers.driver._incumbent import Incumbent

GEOMETRY = Geometry(layers=3, atoms=(4, 4), antennas=2, gaps=1.2)
PORTS = Channel.from_points([[0, 1.2, -0.4], [0, 1.2, 0.4]])
HADAMARD = np.array([[1.0, 1], [1, -1]])
TARGETS = np.array([HADAMARD, [[2j, 0], [0.5, -1]]])


def checked(found):
    """The result, once its figures are seen to be true and its designs to be buildable."""
    problem, geometry = found.problem, found.problem.geometry
    for item, target in enumerate(problem.target.numpy()):
        phases, morph = found.phases[item].numpy(), found.morph[item].numpy()
        if problem.model.name == "diffraction":
            g = plain.cascade(geometry, problem.channel, item, phases, morph, problem.passive)
            leaving = np.linalg.norm(plain.transfer(geometry, phases, morph, problem.passive)) ** 2
            assert found.power_gain[item].item() == pytest.approx(leaving / geometry.antennas)
        else:
            channel, model = problem.channel[item], problem.propagation
            g = cascaded_channel(geometry, channel, phases, morph, propagation=model)[0].numpy()
        np.testing.assert_allclose(found.response[item], g, atol=1e-9 * np.abs(g).max())
        scale = np.vdot(g, target) / np.vdot(g, g)
        assert found.scale[item].item() == pytest.approx(scale, rel=1e-8, abs=0)
        error = np.linalg.norm(scale * g - target) / np.linalg.norm(target)
        assert 10 ** (found.nmse_db[item].item() / 20) == pytest.approx(error, abs=1e-11)
        efficiency = np.linalg.norm(g) ** 2 / geometry.antennas
        assert found.efficiency[item].item() == pytest.approx(efficiency, rel=1e-8, abs=0)
        assert found.feasible[item] == (efficiency >= problem.least_efficiency[item])
        plain.check_hardware(problem, phases, morph)
    assert found.history[:, -1].equal(found.nmse_db)
    assert found.efficiency_history[:, -1].equal(found.efficiency)
    return found


@pytest.fixture(scope="module")
def rigid():
    return checked(fit(GEOMETRY, PORTS, TARGETS))


def test_a_batch_is_fitted_exactly_and_passes_more_power_than_a_plain_fit(rigid):
    assert rigid.nmse_db.max() < -200 and rigid.status == ("converged",) * 2
    assert (rigid.history.diff() <= 0).all() and rigid.history[:, 0].min() > -3
    # From `init`, only the error is reduced.
    start = fit(GEOMETRY, PORTS, TARGETS, max_iterations=0)
    refined = checked(fit(GEOMETRY, PORTS, TARGETS, init=start))
    assert not start.iterations.any() and refined.nmse_db.max() < -200
    assert (rigid.efficiency > 2 * refined.efficiency).all()


@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
def test_moving_layers_pass_more_power_at_an_exact_fit(rigid, architecture):
    found = checked(fit(GEOMETRY, PORTS, HADAMARD, architecture, max_iterations=20))
    assert found.nmse_db < -200 and found.efficiency > 1.15 * rigid.efficiency[0]


def test_min_efficiency_is_met_at_a_cost_in_error_or_else_flagged(rigid):
    least = torch.tensor([0.0, 1.4 * rigid.efficiency[0], 1.7 * rigid.efficiency[0], 5.0])
    found = checked(fit(GEOMETRY, PORTS, HADAMARD, min_efficiency=least))
    assert found.status == (*["converged"] * 3, "efficiency not met")
    np.testing.assert_allclose(found.efficiency[1:3], least[1:3], rtol=0.005)
    assert (found.nmse_db.diff() > 0).all() and found.nmse_db[2] < -5
    assert found.efficiency[3] > found.efficiency[2]
    assert "In 1 of 4 items min_efficiency is not met" in str(found)


def test_discrete_phases_beat_rounding_and_no_single_move_improves_them(rigid):
    found = checked(fit(GEOMETRY, PORTS, TARGETS, bits=3))
    rounded = checked(fit(GEOMETRY, PORTS, TARGETS, bits=3, init=rigid, max_iterations=0))
    assert (found.nmse_db < rounded.nmse_db - 10).all()
    moves = math.pi / 4 * torch.cat([torch.eye(48), -torch.eye(48)]).double().view(96, 3, 16)
    g = cascaded_channel(GEOMETRY, PORTS, found.phases[0] + moves).flatten(1).numpy()
    errors = 1 - np.abs(g @ HADAMARD.ravel() / 2) ** 2 / np.linalg.norm(g, axis=1) ** 2
    assert 10 * np.log10(errors.min()) > found.nmse_db[0]


def test_the_shape_makes_up_for_discrete_phases():
    found = checked(fit(GEOMETRY, PORTS, HADAMARD, "sfim", 2, 0.05, max_iterations=50))
    assert found.nmse_db < -160 and found.feasible.all()


@pytest.mark.parametrize(
    ("geometry", "terms"),
    [
        (GEOMETRY.replace(max_step=0.05), {}),
        (GEOMETRY.replace(gaps=0.6, atom_spacing=0.25, atom_area=0.06), {}),
        (GEOMETRY.replace(gaps=0.6), {"passive": True, "min_efficiency": 0.05}),
    ],
)
def test_shapes_keep_their_limits(geometry, terms):
    found = checked(fit(geometry, PORTS, HADAMARD, "sfim", max_iterations=15, **terms))
    assert found.nmse_db < -100 and found.morph.any() and found.feasible.all()


@pytest.mark.parametrize(("architecture", "bits"), [("rsim", None), ("sfim", None), ("rsim", 3)])
def test_dipoles_are_fitted_and_conserve_energy(architecture, bits):
    geometry = GEOMETRY.replace(layers=2)
    terms = {"propagation": "dipoles", "max_iterations": 20}
    found = checked(fit(geometry, PORTS, HADAMARD, architecture, bits, 0.02, **terms))
    assert found.nmse_db < (-15 if bits else -200) and found.feasible.all()
    assert found.efficiency < found.power_gain < 1


def test_a_model_of_ones_own_is_fitted():
    class Lossy(torchsim.Propagation):
        def cascade(self, geometry, channel, phases, morph):
            return 0.5 * cascaded_channel(geometry, channel, phases, morph)

    small = GEOMETRY.replace(layers=2, atoms=(3, 3))
    found = checked(fit(small, PORTS, HADAMARD, propagation=Lossy(), max_iterations=10))
    assert found.nmse_db < -100 and found.power_gain.isnan().all()


@pytest.mark.parametrize("size", [1e-45, 1e45])
def test_the_units_of_the_channel_and_the_target_do_not_matter(size):
    matrix = Channel.from_matrix(size * PORTS.response(GEOMETRY))
    found = checked(
        fit(GEOMETRY, matrix, HADAMARD / size, "hsim", None, 0.03 * size**2, max_iterations=12)
    )
    assert found.nmse_db < -200 and found.feasible.all()
    assert "the last layer stays flat" in str(found)


def test_with_more_equations_than_atoms_the_best_phases_are_found():
    geometry = Geometry(layers=1, atoms=(2, 1), antenna_positions=[[-1, 0], [0.4, 0.3]], gaps=1.0)
    channel = Channel.from_points([[-1, 1, 0], [0.6, 1, 0], [2, 1, 1]])
    target = np.array([[1, 2j], [-1, 0.5], [0.3, 1j]])
    turns = np.linspace([0, 0], [0, 2 * math.pi], 20_000)[:, None]
    g = cascaded_channel(geometry, channel, turns).flatten(1).numpy()
    cosines = np.abs(g @ target.ravel().conj()) / np.linalg.norm(g, axis=1) / np.linalg.norm(target)
    found = checked(fit(geometry, channel, target))
    assert found.nmse_db.item() == pytest.approx(10 * np.log10(1 - cosines.max() ** 2), abs=1e-3)


def test_one_input_and_one_output_get_the_focus_of_a_lens():
    """Every design fits a single number exactly, so only the efficiency is left."""
    geometry, point = GEOMETRY.replace(layers=1, antennas=1), Channel.from_points([[0.3, 1.2, 0]])
    paths = (
        point.response(geometry)[0, 0].numpy()
        * plain.gap_matrices(geometry, np.zeros((1, 16)))[0][:, 0]
    )
    found = checked(fit(geometry, point, [[2j]]))
    assert found.efficiency.item() == pytest.approx(np.abs(paths).sum() ** 2, rel=1e-3)
    assert found.status == ("converged",)


def test_a_start_is_made_valid():
    geometry, random = GEOMETRY.replace(max_step=0.05), np.random.default_rng(0)
    start = torchsim.Design(*random.normal(size=(2, 1, 3, 16)), np.eye(2)[None])
    assert checked(
        fit(geometry, PORTS, HADAMARD, "sfim", 2, init=start, max_iterations=0)
    ).morph.any()


def test_a_problem_too_large_for_gauss_newton_is_fitted_by_lbfgs(monkeypatch):
    monkeypatch.setattr("torchsim.fitting._schedule._MOST_JACOBIAN_ENTRIES", 0)
    monkeypatch.setattr("torchsim.fitting._goal.levenberg_marquardt", None)
    assert checked(fit(GEOMETRY, PORTS, HADAMARD)).nmse_db < -200
    assert checked(fit(GEOMETRY, PORTS, HADAMARD, bits=3, max_iterations=30)).nmse_db < -20


def test_seeds_repeat_and_the_callers_state_is_kept():
    state = torch.get_rng_state()
    with torch.inference_mode():
        first, again, other = (
            fit(GEOMETRY, PORTS, HADAMARD, bits=2, max_iterations=6, seed=s) for s in (1, 1, 2)
        )
    assert first.phases.equal(again.phases) and not first.phases.equal(other.phases)
    assert first.status == ("iteration limit",) and first.iterations.tolist() == [6]
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("bits", [None, 2])
def test_restarts_keep_the_least_error_and_of_exact_fits_the_most_power(bits):
    targets = np.tile(TARGETS, (3, 1, 1))
    once, best = (
        fit(GEOMETRY, PORTS, targets, bits=bits, max_iterations=10, restarts=n) for n in (1, 3)
    )
    gain = once.nmse_db - checked(best).nmse_db if bits else best.efficiency - once.efficiency
    assert gain.min() >= 0 and gain.max() > 0


def test_chunks_give_each_item_its_own_start_and_target(monkeypatch):
    whole = fit(GEOMETRY, PORTS, TARGETS, max_iterations=0)
    monkeypatch.setattr("torchsim.problem._memory.CHUNK_BYTES", 1)
    assert fit(GEOMETRY, PORTS, TARGETS, max_iterations=0).phases.equal(whole.phases)
    found = checked(fit(GEOMETRY, PORTS, TARGETS, min_efficiency=[0, 9], init=whole))
    assert found.feasible.tolist() == [True, False] and found.iterations[0] < found.iterations[1]


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    close = Incumbent.close_iteration

    def interrupting(self, *arguments):
        close(self, *arguments)
        if self.iterations.max() == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Incumbent, "close_iteration", interrupting)
    found = checked(fit(GEOMETRY, PORTS, TARGETS, bits=2, restarts=5))
    assert found.status == ("interrupted",) * 2 and found.iterations.tolist() == [3, 3]
    assert (found.nmse_db < found.history[:, 0]).all() and "Interrupted" in str(found)


def test_progress_adds_up_to_the_whole(monkeypatch):
    amounts = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda _, amount: amounts.append(amount))
    fit(GEOMETRY, PORTS, TARGETS, max_iterations=5, restarts=2, progress=True)
    assert sum(amounts) == pytest.approx(4) and min(amounts) >= 0 and len(amounts) > 6


def test_notes_say_when_the_figures_mislead(rigid):
    def notes(geometry, channel):
        target = np.ones((channel.users, 2))
        return " ".join(fit(geometry, channel, target, max_iterations=1).notes)

    assert rigid.notes == ()
    assert "power gain is above 1" in notes(GEOMETRY.replace(atom_area=1.0), PORTS)
    assert "receive more power" in notes(GEOMETRY, Channel.from_points([[0, 1.2, 0]] * 30))
    assert "under 1% of the power" in notes(GEOMETRY, Channel.from_points([[0, 90, 0]], 100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": np.ones((3, 2))}, r"target: expected shape \[B, K=2, M=2\].*got \[3, 2\]"),
        ({"target": TARGETS * [[[1]], [[0]]]}, "target: .* got all zeros in item 1"),
        ({"target": [[1, math.nan], [0, 1]]}, r"target: expected finite .* at index \[0, 1\]"),
        ({"target": "dft"}, "target: expected an array of numbers"),
        ({"channel": PORTS.scaled(0.0)}, "channel: .* all zeros"),
        ({"channel": PORTS[[0, 0, 0]]}, "3 in channel, 2 in target"),
        ({"min_efficiency": -10}, "min_efficiency: expected a ratio of powers"),
        ({"min_efficiency": [0.1] * 3}, "3 in min_efficiency"),
        ({"min_efficiency": np.ones((2, 2))}, r"min_efficiency: expected a number or shape \[B\]"),
        ({"architecture": "rigid"}, "architecture: expected one of"),
        ({"bits": 0}, "bits: expected"),
        ({"restarts": 0}, "restarts: expected"),
        ({"device": "meta"}, "device: expected"),
        ({"propagation": "dipoles", "passive": True}, "passive: expected False"),
        ({"init": "random"}, "init: expected a FitResult"),
        ({"max_memory_gb": 1e-6}, "need about"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        fit(**{"geometry": GEOMETRY, "channel": PORTS, "target": TARGETS} | changes)


def test_a_start_must_have_the_stack_and_the_items(rigid):
    with pytest.raises(ValueError, match=r"init.phases: expected shape \[B, L=2, N=16\]"):
        fit(GEOMETRY.replace(layers=2), PORTS, TARGETS, init=rigid)
    with pytest.raises(ValueError, match=r"init: expected 1 item, or one per target \(1\), got 2"):
        fit(GEOMETRY, PORTS, HADAMARD, init=rigid)
