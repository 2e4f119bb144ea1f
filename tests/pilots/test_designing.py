"""`optimize` with pilots, in Python and on the command line."""

import own
import plain
import pytest
import torch

import torchsim
from torchsim import AtomTable, Band, Channel, Dipoles, Geometry, Pilots, Problem, sample_channels
from torchsim.cli._main import main
from torchsim.pilots._designing import after_last_slot, estimated

GEOMETRY = Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=1.0)
PAST = sample_channels(100, users=2, seed=1, broadside=True)
DROPS = sample_channels(2, users=2, seed=2, broadside=True)
PROBLEM = Problem(GEOMETRY, DROPS, power_dbm=35)
QUICK = {"init": "zf", "max_iterations": 2, "solver": torchsim.FastSolver(effort=0.1)}
COMMAND = (
    "optimize --layers 2 --atoms 3x3 --antennas 2 --gaps 1 --drops 2 --users 2 --broadside "
    "--init zf --max-iterations 1"
)


def random_pilots(**settings):
    usual = {"slots": 3, "power_dbm": 40, "prior": PAST, "phases": "random"}
    return Pilots(GEOMETRY, **usual | settings)


def test_the_rates_and_the_error_are_those_of_the_true_channel():
    pilots = random_pilots()
    result = torchsim.optimize(PROBLEM, pilots=pilots, seed=3, **QUICK)
    estimate = pilots(DROPS, seed=3)
    assert result.pilot_slots == 3 and "NMSE" in str(result)
    for drop in range(2):
        g = plain.cascade(GEOMETRY, DROPS, drop, result.phases[drop], result.morph[drop])
        rates = plain.rates(g, result.precoder[drop].numpy(), -104)
        assert result.rates[drop].tolist() == pytest.approx(rates)
        true, guess = (each.response(GEOMETRY)[drop].detach() for each in (DROPS, estimate))
        assert result.nmse[drop] == pytest.approx(((guess - true).norm() / true.norm()) ** 2)


def test_a_minimum_rate_that_only_the_estimate_meets_is_not_feasible():
    class Hopeful(Pilots):
        def estimate(self, heard, method=None):
            return DROPS.scaled(1000)

    problem = PROBLEM.replace(objective="min-power", min_rate=0.5)
    result = torchsim.optimize(problem, pilots=Hopeful(GEOMETRY, phases="random"), **QUICK)
    assert not result.feasible.any() and set(result.status) == {torchsim.Status.QOS_NOT_MET}


def own_start(problem):
    """It would carry into the design whatever channel it is given."""
    return problem.channel.response(GEOMETRY)[:, :2].angle()


@pytest.mark.parametrize(
    ("hardware", "settings", "run"),
    [
        ({}, {"min_rate": "zf"}, {"init": "auto", "restarts": 2}),
        ({"bits": 2}, {"architecture": "hsim"}, {"init": own_start}),
        ({}, {"architecture": "rsim"}, {"solver": "ao-local", "workers": 1}),
        ({"propagation": "dipoles", "atom": AtomTable(own.uneven_s21(5))}, {}, {}),
    ],
    ids=["learned start", "own start", "ao", "dipoles"],
)
def test_no_part_of_the_design_sees_the_true_channel(hardware, settings, run, monkeypatch):
    """Other users, of whom the same is heard, get the very same design."""
    pilots = random_pilots(**hardware)
    heard = pilots.measure(DROPS).detach()
    monkeypatch.setattr(pilots, "measure", lambda *_: heard)
    others = sample_channels(2, users=2, seed=3, scatterers=2).scaled(3)
    problem = PROBLEM.replace(**hardware, **settings)
    first, second = (
        torchsim.optimize(problem.replace(channel=channel), pilots=pilots, **QUICK | run)
        for channel in (DROPS, others)
    )
    assert all(map(torch.equal, first.design.parts, second.design.parts))
    assert not torch.allclose(first.rates, second.rates)


def test_the_last_slot_sees_only_g_through_the_design():
    """A part of the channel that no slot hears changes nothing."""
    true = DROPS[:1].response(GEOMETRY)
    problem = PROBLEM.replace(channel=Channel.from_matrix(true))
    pilots = random_pilots(last_slot=True)
    first = torchsim.optimize(problem, pilots=pilots, **QUICK)

    atoms = Channel.from_matrix(torch.eye(9, dtype=true.dtype))
    slots = torchsim.cascaded_channel(GEOMETRY, atoms, pilots.phases)
    last = torchsim.cascaded_channel(GEOMETRY, atoms, first.phases, first.morph)
    unheard = torch.linalg.svd(torch.cat([*slots, *last], 1)).U[:, -1].conj()
    changed = problem.replace(channel=Channel.from_matrix(true + 5 * true.norm() * unheard))
    found = estimated(pilots, problem, 0)
    before, after = (
        after_last_slot(pilots, each, found, first.design, 0) for each in (problem, changed)
    )
    assert torch.allclose(before.problem.channel.matrix, after.problem.channel.matrix, atol=1e-13)
    assert after.nmse > before.nmse


def test_the_last_slot_keeps_the_stack_and_improves_the_precoder():
    problem = Problem(GEOMETRY, sample_channels(8, users=2, seed=2, broadside=True), power_dbm=45)
    pilots = random_pilots(slots=2, power_dbm=60)
    without, with_last = (
        torchsim.optimize(problem, pilots=pilots.replace(last_slot=last), **QUICK)
        for last in (False, True)
    )
    exact = torchsim.optimize(problem, init=without.design, hold=("morph", "phases"))
    assert with_last.pilot_slots == 3 and torch.equal(with_last.morph, without.morph)
    assert torch.allclose(with_last.phases, without.phases)
    lost = [(exact.sum_rate - each.sum_rate).mean() for each in (without, with_last)]
    assert lost[1] < 0.2 * lost[0]


@pytest.mark.parametrize(
    ("made_for", "changes", "message"),
    [
        ({}, {"geometry": GEOMETRY.replace(layers=3)}, "layers=3, got ones for layers=2"),
        ({}, {"geometry": GEOMETRY.replace(gaps=1.1)}, "layer_gaps"),
        ({}, {"geometry": GEOMETRY.replace(antenna_spacing=0.6)}, "antennas in other places"),
        ({}, {"propagation": "dipoles"}, "the model dipoles"),
        ({}, {"passive": True}, "passive=True"),
        ({"propagation": "dipoles"}, {"propagation": Dipoles(0.1)}, "loss=0.1"),
        ({}, {"bits": 2}, "2-bit phases, got ones for continuous"),
        ({"bits": 3}, {"bits": 2}, "2-bit phases, got ones for 3-bit"),
        ({"atom": AtomTable(own.uneven_s21(5))}, {"atom": AtomTable(own.uneven_s21(4))}, "atoms"),
        ({"atom": own.dispersive_table(), "band": Band(27e9)}, {"band": Band(29e9)}, "atoms"),
        ({}, {"band": Band(28e9, 1e9, 3)}, "band: expected one subcarrier"),
    ],
)
def test_pilots_for_other_hardware_are_refused(made_for, changes, message):
    with pytest.raises(ValueError, match=message):
        torchsim.optimize(PROBLEM.replace(**made_for | changes), pilots=random_pilots(**made_for))


def test_bent_pilots_need_a_stack_that_bends_and_flat_ones_report_mirror_images():
    both_sides = sample_channels(50, users=2)
    problem = PROBLEM.replace(channel=both_sides[:2])
    flat = random_pilots(prior=both_sides)
    bent = random_pilots(prior=both_sides, morph=0.2 * torch.eye(2, 9))
    assert "mirror image" in " ".join(estimated(flat, problem, 0).remarks)
    assert estimated(bent, problem, 0).remarks == ()
    assert estimated(flat, problem.replace(architecture="rsim"), 0).remarks == ()
    with pytest.raises(ValueError, match="a shape that this RSIM can take"):
        torchsim.optimize(problem.replace(architecture="rsim"), pilots=bent)


def test_pilots_serve_any_limits_of_the_shape_and_finer_phases():
    problem = PROBLEM.replace(geometry=GEOMETRY.replace(morph_range=0.2), bits=3)
    assert torchsim.optimize(problem, pilots=random_pilots(bits=1), **QUICK).feasible.all()


@pytest.mark.parametrize(
    ("prior", "scenario", "words"),
    [
        (PAST, {}, None),
        (PAST, {"user_azimuth": (1.2, 1.4), "scatterers": 0}, "other directions"),
        (PAST, {"user_distance_m": 20}, "other path gains"),
        (PAST, {"scatterers": 20, "scatter_loss_db": 5}, "the strongest path has"),
        (None, {"user_distance_m": 20}, None),
        (None, {"broadside": False}, "leaves backwards"),
    ],
)
def test_drops_far_from_the_prior_are_reported(prior, scenario, words):
    drops = sample_channels(8, users=2, seed=5, **{"broadside": True} | scenario)
    problem = PROBLEM.replace(channel=drops)
    result = torchsim.optimize(problem, pilots=random_pilots(prior=prior), max_iterations=0)
    assert ("unlike" in str(result)) == (words is not None)
    assert words is None or words in " ".join(result.remarks)


def test_users_who_are_not_heard_are_reported_and_keep_a_channel():
    pilots = random_pilots(prior=None, power_dbm=5)
    found = estimated(pilots, PROBLEM, 0)
    guess, true = (each.response(GEOMETRY).norm(dim=2) for each in (found.problem.channel, DROPS))
    assert (guess > 0.01 * true).all() and "misses most" in found.remarks[0]
    assert estimated(random_pilots(), PROBLEM, 0).remarks == ()


def test_the_command_designs_as_python_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pilots = random_pilots()
    pilots.save("p.safetensors")
    flags = "--pilots p.safetensors --pilot-power-dbm 30 --pilot-method lmmse --last-slot"
    assert main(f"{COMMAND} {flags} --out run.npz".split()) == 0
    saved = torchsim.load_result("run.npz")
    changed = pilots.replace(power_dbm=30, method="lmmse", last_slot=True)
    wanted = torchsim.optimize(saved.problem, pilots=changed, init="zf", max_iterations=1)
    assert saved.pilot_slots == 4 and torch.allclose(saved.nmse, wanted.nmse)
    assert "NMSE" in capsys.readouterr().out


def test_untrained_slots_get_other_drops_of_the_scenario_as_their_prior(monkeypatch, capsys):
    made = []

    def recorded(geometry, slots, **settings):
        made.append(settings)
        return Pilots(geometry, slots, phases="random", **settings)

    monkeypatch.setattr("torchsim.cli._pilot_flags.Pilots", recorded)
    assert main(f"{COMMAND} --pilots 2 --bits 2 --noise-dbm -100 --draw-probes 1".split()) == 0
    prior = made[0]["prior"]
    used = sample_channels(2, users=2, broadside=True)
    assert (made[0]["bits"], made[0]["noise_dbm"], prior.users) == (2, -100, 2)
    assert not torch.isin(used.azimuth, prior.azimuth).any()
    assert "Probes send no pilots" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--last-slot", "needs --pilots"),
        ("--pilots 0", "--pilots: expected"),
        ("--pilots none.safetensors", "expected a checkpoint file"),
        ("--pilots 2 --bandwidth-ghz 1 --subcarriers 3", "one subcarrier"),
    ],
)
def test_the_command_refuses_in_one_line(flags, message, capsys):
    assert main(f"{COMMAND} {flags}".split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
