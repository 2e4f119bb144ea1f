"""A sweep's `init` of the user's own, and its `pilots`."""

import copy
import warnings

import pytest
import torch

import torchsim
from torchsim import Sweep, sweep
from torchsim.cli._main import main

STACK = {"layers": 2, "atoms": (2, 2), "antennas": 2}
TINY = STACK | {"users": 2, "power_dbm": 60, "max_iterations": 0}
GEOMETRY = torchsim.Geometry(**STACK)


@pytest.fixture(autouse=True)
def no_saved_figures(monkeypatch):
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.FIGURES", ())


def run(out, vary=None, drops=12, schemes=None, **settings):
    spec = Sweep("a", vary or {"bits": [None]}, TINY | settings, schemes or {})
    return sweep(spec, out=out, drops=drops, workers=1)


def column(report, name="sum_rate"):
    return [row[name] for row in report.rows["a"]]


def direct(drops=12, seed=0, init="zf", **options):
    channel = torchsim.sample_channels(drops, 2, seed)
    problem = torchsim.Problem(GEOMETRY, channel, power_dbm=60)
    return torchsim.optimize(problem, init=init, max_iterations=0, seed=seed, **options)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.arange(8.0).view(2, 4))

    def forward(self, problem):
        return problem.channel.azimuth[:, :1, :1] * self.weight


def test_a_module_or_a_function_starts_each_drop_and_is_known_by_its_weights(tmp_path):
    network = Network()
    starts = {"init": [network, lambda problem: -network(problem)]}
    for solved in (4, 0):
        assert run(tmp_path, starts).solved == solved
    network.weight.data[1, 3] += 1
    report = run(tmp_path, starts)
    wanted = torch.cat([direct(init=start).sum_rate for start in starts["init"]])
    assert report.reused == 0 and column(report) == pytest.approx(wanted.tolist())
    assert [row["init"] for row in report.summary["a"]] == ["Network", "lambda"]


def test_a_random_start_of_the_users_repeats_and_leaves_the_generator_alone(tmp_path):
    def start(problem):
        return torch.rand(problem.drops, 2, 4)

    before = torch.get_rng_state()
    assert [run(tmp_path, init=start).solved for _ in range(2)] == [2, 0]
    assert torch.get_rng_state().equal(before)


def test_a_design_starts_its_own_drops_or_all_of_them(tmp_path):
    design = direct(init="random").design
    report = run(tmp_path, {"init": [design, design[3]]})
    wanted = torch.cat([direct(init=start).sum_rate for start in (design, design[3])])
    assert column(report) == pytest.approx(wanted.tolist())
    with pytest.raises(ValueError, match="drops: expected at most the 12"):
        run(tmp_path / "more", drops=13, init=design)


@pytest.mark.parametrize("saved", [False, True])
def test_a_result_for_other_drops_is_reported_and_one_for_these_is_not(tmp_path, saved):
    start = direct(init="random")
    if saved:
        start.save(tmp_path / "start.npz")
        start = tmp_path / "start.npz"
    with warnings.catch_warnings(action="error"):
        assert run(tmp_path / "same", drops=11, init=start).notes == ()
    with pytest.warns(UserWarning, match="for other drops than those at seed=1"):
        report = run(tmp_path / "other", {"seed": [0, 1]}, init=start)
    assert "for other drops" in repr(report)


@pytest.fixture(scope="module")
def pilots():
    prior = torchsim.sample_channels(20, 2, seed=9)
    return torchsim.Pilots(GEOMETRY, 2, 40, prior=prior, phases="random", method="lmmse")


@pytest.mark.parametrize("block", [10, 5])
@pytest.mark.parametrize("last_slot", [False, True])
def test_a_drop_has_the_noise_that_optimize_gives_it_however_the_drops_are_cut(
    tmp_path, monkeypatch, pilots, block, last_slot
):
    monkeypatch.setattr("torchsim.sweeps._jobs.BLOCK_DROPS", block)
    pilots = pilots.replace(last_slot=last_slot)
    report = run(tmp_path, pilots=pilots, seed=3)
    wanted = direct(seed=3, pilots=pilots)
    assert column(report, "nmse") == pytest.approx(wanted.nmse.tolist(), rel=1e-4)
    assert column(report) == pytest.approx(wanted.sum_rate.tolist(), rel=1e-3)
    assert column(report) != pytest.approx(direct(seed=3).sum_rate.tolist(), rel=1e-2)
    assert "from pilots" in report.figure().axes[0].get_title("left")


def test_pilots_are_known_by_their_content_as_objects_and_as_files(tmp_path, pilots, capsys):
    pilots.save(tmp_path / "p.safetensors")
    assert run(tmp_path, drops=2, pilots=pilots).solved == 1
    fixed = "\n".join(f"{key} = {value}" for key, value in (TINY | {"atoms": [2, 2]}).items())
    (tmp_path / "b.toml").write_text(
        f"[vary]\npilots = ['p.safetensors', 'none']\n[fixed]\n{fixed}"
    )
    words = ["sweep", str(tmp_path / "b.toml"), "--out", str(tmp_path), "--drops", "2"]
    assert main([*words, "--workers", "1"]) == 0
    printed = capsys.readouterr().out
    assert "1 task(s) solved, 1 reused" in printed and "nmse" in printed
    retrained = copy.deepcopy(pilots)
    retrained.angles.data[0, 0, 0] += 1
    with pytest.raises(FileExistsError, match=r"other settings \(pilots\)"):
        run(tmp_path, drops=2, pilots=retrained)


def test_a_baseline_beside_pilots_is_said_to_know_the_channel(tmp_path, pilots):
    schemes = {"SFIM": {}, "Digital": {"baseline": "digital"}}
    report = run(tmp_path, drops=1, schemes=schemes, pilots=pilots)
    assert "they know the true channel" in repr(report)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilots": 4}, "pilots: expected a Pilots or the path"),
        ({"layers": 3}, "made for a geometry with layers=3"),
        ({"gain_error_db": -10}, "pilots, gain_error_db: expected one of them"),
        ({"pilots": None, "init": lambda problem: torch.zeros(3)}, "init's phases"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, pilots, settings, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", **{"pilots": pilots} | settings)
    assert not (tmp_path / "out").exists()
