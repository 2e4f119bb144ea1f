"""Tables of states: their signs, their frequencies, and that only their rows are used."""

import math

import numpy as np
import own
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsim
from torchsim import SIM, AtomTable, Band, Channel, Design, Geometry, Problem, cascaded_channel

GEOMETRY = Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=1.0)
PATHS = torchsim.sample_channels(2, users=2, broadside=True)
FLAT = np.zeros((2, 6))
TABLES = {
    "one state": [0.8j],
    "3 states": own.uneven_s21(3),
    "53 states": own.uneven_s21(53),
    "equal phases": [0.3, -0.4j, 1, -0.95j, -0.9, 0.6],
    "a zero state": [0.9j, 0, -0.8, -0.7j],
    "on and off": [0, 1],
}


def delays(s21):
    return -np.angle(s21) % math.tau


def plain_cascade(s21, states, morph=FLAT, drop=0):
    field = np.eye(2)
    for gap, rows in zip(plain.gap_matrices(GEOMETRY, morph), np.asarray(states), strict=True):
        field = np.conj(s21)[rows][:, None] * (gap @ field)
    return plain.user_channels(GEOMETRY, PATHS, drop, morph[-1]) @ field


def response(table, state=0, band=None):
    """t of a state on each subcarrier: G through one atom, over G through an ideal one."""
    one = Geometry(layers=1, atoms=(1, 1), antennas=1), PATHS[0]
    at = table._at(band)[0, 0, state]
    g = cascaded_channel(*one, [[np.angle(at)]], atom=table, band=band, states=[[state]])
    return (g / cascaded_channel(*one, [[0.0]], band=band))[..., 0, 0].flatten()


def same(found, expected, rtol=1e-8):
    found, expected = (np.asarray(torch.as_tensor(each).detach()) for each in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


class Fixed(torchsim.Atom):
    """Responses as they are given, whatever the control."""

    def __init__(self, t, r):
        self.t, self.r = torch.as_tensor(t), torch.as_tensor(r)

    def response(self, phases, frequency_ratio):
        return self.t.expand_as(phases)

    def reflection(self, phases, frequency_ratio):
        return self.r.expand_as(phases)


# Few sizes and phases, so that equal phases, equal rows and zeros are common.
polar = st.tuples(
    st.sampled_from([0, 0.3, 1]) | st.floats(0.01, 1),
    st.sampled_from([0, 1e-10, -1e-10, 1e-5, 1, math.pi, -math.pi]) | st.floats(-7, 7),
)
tables = st.lists(polar, min_size=1, max_size=9).map(
    lambda rows: np.array([size * np.exp(1j * angle) for size, angle in rows])
)


@given(tables, st.integers(0, 99))
def test_states_pick_the_rows_in_the_order_given(s21, seed):
    states = np.random.default_rng(seed).integers(len(s21), size=(2, 6))
    found = cascaded_channel(
        GEOMETRY, PATHS, delays(s21)[states], atom=AtomTable(s21), states=states
    )
    same(found[0], plain_cascade(s21, states))


@given(tables, st.integers(0, 99), st.sampled_from([torch.float32, torch.float64]))
def test_a_module_is_always_on_the_rows_that_it_reports(s21, seed, dtype):
    sim = SIM(GEOMETRY, "rsim", atom=AtomTable(s21)).to(dtype)
    for layer, phases in zip(
        sim.layers, np.random.default_rng(seed).normal(0, 9, (2, 6)), strict=True
    ):
        layer.phases.data.copy_(torch.from_numpy(phases))
    design = sim.design(np.eye(2))
    same(sim(PATHS)[0], plain_cascade(s21, design.states[0]), 1e-4)
    same(np.exp(1j * design.phases.numpy()), np.exp(1j * delays(s21))[design.states], 1e-5)
    states = torch.from_numpy(np.random.default_rng(seed).integers(len(s21), size=(1, 2, 6)))
    sim.load_design(Design(delays(s21)[states], FLAT, np.eye(2), states))
    assert sim.design(np.eye(2)).states.equal(states)
    same(sim(PATHS)[0], plain_cascade(s21, states[0]), 1e-4)


def test_a_phase_takes_the_nearest_state_and_the_strongest_of_equal_ones():
    s21 = np.array(TABLES["equal phases"])
    phases = np.array([[0.2, -0.7, 1.0, 2.5, 4.0, 7.0], [0, math.pi / 2, math.pi, 5.5, -3, 2]])
    states = [[2, 2, 3, 4, 4, 2], [2, 3, 4, 2, 4, 3]]
    found = cascaded_channel(GEOMETRY, PATHS, phases, atom=AtomTable(s21))
    same(found[0], plain_cascade(s21, states))
    same(AtomTable(s21).response(torch.from_numpy(phases), 1.0), s21.conj()[states])


@pytest.mark.parametrize(
    ("bits", "model"), [(1, "diffraction"), (3, "diffraction"), (2, torchsim.Dipoles(0))]
)
def test_even_unit_states_are_bits(bits, model):
    table = AtomTable(np.exp(-2j * math.pi * np.arange(2**bits) / 2**bits))
    phases = np.random.default_rng(0).uniform(-7, 7, (2, 6))
    same(
        cascaded_channel(GEOMETRY, PATHS, phases, propagation=model, atom=table),
        cascaded_channel(GEOMETRY, PATHS, torchsim.quantize(phases, bits), propagation=model),
    )
    problem = Problem(GEOMETRY, PATHS, "rsim", propagation=model)
    by_table, by_bits = (
        torchsim.optimize(problem.replace(**each), init="zf", max_iterations=6)
        for each in ({"atom": table}, {"bits": bits})
    )
    same(by_table.sum_rate, by_bits.sum_rate, 0.01)
    same(torchsim.evaluate(by_bits.problem, by_table.design).rates, by_table.rates)
    same(by_table.phases, by_table.states.double() * math.tau / 2**bits)


def test_s21_of_an_air_line_acts_as_that_much_more_air():
    """An instrument measures exp(−j2πd) for d wavelengths of air."""
    one = Geometry(layers=1, atoms=(1, 1), antennas=1)
    near, far = (Channel.from_points([[0, y, 0]]) for y in (1e4, 1e4 + 0.15))
    line = AtomTable([np.exp(-2j * math.pi * 0.15)])
    same(cascaded_channel(one, near, [[0]], atom=line), cascaded_channel(one, far, [[0]]), 1e-4)


@pytest.mark.parametrize(("s21", "s11"), [(0.5 - 0.4j, 0.2 + 0.3j), (0, -1)])
def test_a_large_flat_layer_of_dipoles_transmits_s21_and_reflects_s11(s21, s11):
    """By image theory, in the far field on both sides. The layer's rim causes the error."""
    geometry = Geometry(layers=1, atoms=(16, 16), antennas=1, gaps=1.1)
    # Straight back the polarisation has no sign, so that path leaves a little towards x.
    paths = Channel.from_paths([[1]] * 2, [[-math.pi / 2], [1.57]], [[math.pi / 2]] * 2)

    def sent(t, r):
        options = {"propagation": "dipoles", "atom": AtomTable([t], [r])}
        return cascaded_channel(geometry, paths, np.zeros((1, 256)), **options)[0, :, 0].numpy()

    found = sent(s21, s11) / sent(1, 0)[0]
    np.testing.assert_allclose(found, np.conj([s21, s11]), atol=0.13)


def test_dipoles_take_both_columns_of_each_row_and_ignore_their_own_loss():
    s21, s11 = 0.7 * own.uneven_s21(5), 0.25 * own.uneven_s21(5, seed=1)
    states = np.random.default_rng(0).integers(5, size=(1, 2, 6))
    stack, table = (GEOMETRY, PATHS, delays(s21)[states]), AtomTable(s21, s11)
    found = cascaded_channel(*stack, propagation=torchsim.Dipoles(0.3), atom=table)
    by_hand = Fixed(s21.conj()[states], s11.conj()[states])
    same(found, cascaded_channel(*stack, propagation=torchsim.Dipoles(0), atom=by_hand))
    same(cascaded_channel(*stack, atom=table)[0], plain_cascade(s21, states[0]))


def test_magnitude_and_unwrapped_phase_are_interpolated():
    """The columns are unsorted, and the phase crosses −180°."""
    s21 = np.array([[0.4, 0.8, 0.6]]) * np.exp(-1j * np.radians([[330, 130, 230]]))
    table = AtomTable(s21, frequencies_hz=[12e9, 8e9, 10e9])
    expected = np.array([0.7, 0.5]) * np.exp(1j * np.radians([180, 280]))
    same(response(table, band=Band(10e9, 4e9, 2)), expected)
    same(response(table, band=Band(12e9)), s21[:, 0].conj())


@pytest.mark.parametrize(
    ("band", "message"),
    [
        (None, r"band: expected a Band, such as Band\(carrier_hz=2.8e\+10\)"),
        (Band(31e9), "band: expected frequencies within .*26 to 30 GHz.*got 31 to 31 GHz"),
        (Band(27e9, 5e9, 2), "got 25.75 to 28.25 GHz"),
    ],
)
def test_a_frequency_outside_the_table_is_refused(band, message):
    with pytest.raises(ValueError, match=message):
        Problem(GEOMETRY, PATHS, atom=own.dispersive_table(), band=band)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (([],), "s21"),
        (([1, math.nan],), "s21"),
        (([[[1]]],), "s21"),
        (([1, 1j], [0]), "s11"),
        (([[1, 1]],), "frequencies_hz"),
        (([[1, 1]], None, [1e9, 1e9]), "frequencies_hz"),
        (([1, 1j], None, None, [1]), "controls"),
    ],
)
def test_a_table_names_its_bad_argument(arguments, name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        AtomTable(*arguments)


def test_an_active_state_and_the_wrong_sign_are_reported():
    with pytest.warns(UserWarning, match="active state.*1.2"):
        AtomTable([0.8], [0.4])
    with pytest.warns(UserWarning, match="rises with frequency"):
        AtomTable([[1, 1j]], frequencies_hz=[1e9, 2e9])
    with pytest.raises(ValueError, match="bits: expected None with an AtomTable"):
        Problem(GEOMETRY, PATHS, bits=1, atom=AtomTable([1, -1]))


@pytest.mark.parametrize("name", TABLES)
def test_a_design_uses_only_rows_of_the_table(name):
    s21, init = np.array(TABLES[name]), "auto" if "states" in name else "random"
    problem = Problem(GEOMETRY, PATHS, power_dbm=35, atom=AtomTable(s21))
    result = torchsim.optimize(problem, init=init, max_iterations=4)
    assert result.feasible.all() and (result.sum_rate > result.history[:, 0]).all()
    same(np.exp(1j * result.phases.numpy()), np.exp(1j * delays(s21))[result.states])
    for drop in range(2):
        g = plain_cascade(s21, result.states[drop], result.morph[drop].numpy(), drop)
        same(result.rates[drop], plain.rates(g, result.precoder[drop].numpy(), -104))


@pytest.mark.parametrize("name", ["a zero state", "on and off", "equal phases"])
def test_the_solver_comes_near_the_best_states_of_four_atoms(name):
    s21, geometry = np.array(TABLES[name]), Geometry(1, (2, 2), antennas=1, gaps=1.0)
    channel = torchsim.sample_channels(3, users=1, seed=1)
    problem = Problem(geometry, channel, "rsim", atom=AtomTable(s21))
    result = torchsim.optimize(problem, init="zf", solver=torchsim.FastSolver(effort=0.1))
    every = s21.conj()[np.array(list(np.ndindex(*[len(s21)] * 4)))]
    ways = channel.response(geometry)[:, 0].numpy() * plain.gap_matrices(geometry, FLAT[:1])[0].T
    best = np.log2(1 + np.abs(ways @ every.T).max(1) ** 2 * 10**12.9)
    assert 0.95 < result.sum_rate.sum() / best.sum() < 1 + 1e-9


def test_evaluate_and_hold_keep_rows_that_have_the_same_phase():
    s21 = np.array(TABLES["equal phases"])
    states = torch.tensor([[[0, 1, 2, 3, 4, 5], [5, 5, 0, 1, 1, 2]]])
    design = Design(delays(s21)[states], FLAT, 0.3 * np.eye(2), states)
    problem = Problem(GEOMETRY, PATHS[0], atom=AtomTable(s21))
    scored = torchsim.evaluate(problem, design)
    held = torchsim.optimize(problem, init=design, hold="phases", max_iterations=2)
    assert held.sum_rate > scored.sum_rate and held.morph.any()
    for result in (scored, held):
        assert result.feasible.all() and result.states.equal(states)
        g = plain_cascade(s21, states[0], result.morph[0].numpy())
        same(result.rates[0], plain.rates(g, result.precoder[0].numpy(), -104))


def test_a_design_for_other_atoms_is_invalid_until_it_is_carried_over():
    problem = Problem(GEOMETRY, PATHS[0], atom=AtomTable([0.9, 0.8j, -0.7]))
    phases = [[0.2, 3, 5, 0, 4, 6]] * 2
    design = Design(phases, FLAT, 0.3 * np.eye(2), states=np.ones((2, 6)))
    scored = torchsim.evaluate(problem, design)
    assert scored.status == ("invalid design",) and "the atom's states" in scored.notes[0]
    carried = torchsim.optimize(problem, init=design, hold=("phases", "morph"), max_iterations=1)
    assert carried.feasible.all() and carried.states[0].tolist() == [[0, 2, 1, 0, 1, 0]] * 2
    assert "rounded to the nearest states" in carried.notes[0]


def test_the_gradient_passes_straight_through_the_states():
    s21 = 0.7 * np.exp(-1j * np.array([4.0, 0.3, 2.0]))
    sims = SIM(GEOMETRY, atom=AtomTable(s21)).double(), SIM(GEOMETRY).double()
    phases = torch.from_numpy(np.random.default_rng(0).uniform(-3, 3, (2, 6)))
    for index in range(2):
        sims[0].layers[index].phases.data.copy_(phases[index])
        sims[1].layers[index].phases.data.copy_(sims[0].phases[index].detach())
    for through in (
        lambda sim: sim(PATHS),
        lambda sim: torch.nn.Sequential(*sim.layers)(np.eye(2)),
    ):
        values = through(sims[0]), 0.7**2 * through(sims[1])
        same(*values)
        slopes = (
            torch.stack(torch.autograd.grad(value.abs().sum(), list(sim.parameters())))
            for value, sim in zip(values, sims, strict=True)
        )
        same(*slopes)


@pytest.mark.parametrize("model", ["diffraction", "dipoles"])
def test_a_fit_uses_only_rows_of_the_table_at_its_frequency(model):
    table, ports = own.dispersive_table(), Channel.from_points([[0, 2, -0.6], [0, 2, 0.6]])
    options = {"atom": table, "band": Band(29e9), "propagation": model}
    found = torchsim.fit(GEOMETRY, ports, [[1, 1], [1, -1]], effort=0.1, **options)
    t, r = (part[:, 3].conj()[found.states] for part in (table.s21, table.s11))
    g = cascaded_channel(GEOMETRY, ports, FLAT, propagation=model, atom=Fixed(t, r))
    same(found.response, g)
    error = (found.scale * g - torch.tensor([[1, 1], [1, -1]])).abs().square().sum() / 4
    same(found.nmse_db, 10 * error.log10())
    assert found.nmse_db < found.history[:, 0] - 2
    again = torchsim.fit(
        GEOMETRY, ports, [[1, 1], [1, -1]], init=found, max_iterations=0, **options
    )
    assert again.states.equal(found.states)
    with pytest.raises(ValueError, match="band: expected one subcarrier"):
        torchsim.fit(GEOMETRY, ports, np.eye(2), atom=table, band=Band(28e9, 1e9, 2))


@pytest.mark.parametrize("iterations", [0, 1])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_an_own_atom_gets_controls_within_one_turn(init, iterations):
    """Its response need not be periodic, and the hardware table has no other controls."""
    problem = Problem(GEOMETRY, PATHS, atom=own.Lossy(), band=Band(28e9, 4e9, 2))
    phases = torchsim.optimize(problem, init=init, max_iterations=iterations).phases
    assert phases.min() >= 0 and phases.max() < math.tau
