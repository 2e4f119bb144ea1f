import csv
import dataclasses
import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import numpy as np
import plain
import pytest
from scipy import stats

import torchsim
from torchsim import Sweep, sweep
from torchsim.plots._figures import architecture_style
from torchsim.problem._result import Status
from torchsim.solvers._protocol import unchanged
from torchsim.sweeps._solve_task import solve_task
from torchsim.sweeps._sweep_data import SweepData
from torchsim.sweeps._sweep_folder import write_csv
from torchsim.sweeps._sweep_plots import curves_figure

FIXTURE = Path(__file__).parent / "format_1"
TINY = {"layers": 2, "atoms": (3, 2), "antennas": 2, "users": 2, "max_iterations": 2}
POWER = Sweep("mine", {"power_dbm": [30, 40], "architecture": ["sfim", "rsim"]}, TINY)


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def troubled(trouble):
    """A solver that keeps its start, after `trouble` at 40 dBm."""

    @dataclasses.dataclass(frozen=True)
    class Idle:
        name = "=idle$^$"

        def working_bytes(self, problem):
            return 1

        def solve(self, problem, start, run):
            if problem.power_dbm == 40:
                trouble()
            status = Status.INTERRUPTED if run.stop.is_set() else Status.CONVERGED
            return unchanged(start, start.phases.sum((1, 2)), status)

    return Idle()


def test_rows_are_what_optimize_gives_and_the_summary_is_students(tmp_path):
    report = sweep(POWER, drops=12, out=tmp_path, workers=1)
    rows, summary = (read(tmp_path / "mine" / f"{name}.csv") for name in ("results", "summary"))
    assert [int(row["drop"]) for row in rows] == list(range(12)) * 4
    geometry = torchsim.Geometry(layers=2, atoms=(3, 2), antennas=2)
    problem = torchsim.Problem(geometry, torchsim.sample_channels(12, 2), "rsim", power_dbm=40)
    rates = [float(row["sum_rate"]) for row in rows[36:]]
    for block in (slice(0, 10), slice(10, 12)):
        seed = np.random.default_rng([0, block.start]).integers(2**30)
        direct = torchsim.optimize(problem[block], init="zf", max_iterations=2, seed=seed)
        plain.check_result(direct)
        np.testing.assert_allclose(rates[block], direct.sum_rate, rtol=1e-4)
    low, high = stats.ttest_1samp(rates, 0).confidence_interval()
    assert float(summary[3]["sum_rate"]) == pytest.approx((high + low) / 2)
    assert float(summary[3]["ci95"]) == pytest.approx((high - low) / 2)
    assert [row["sum_rate"] for row in report.rows["mine"][36:]] == rates
    assert (tmp_path / "mine" / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "mine" / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_work_is_reused_but_never_across_settings(tmp_path):
    spec = Sweep("mine", {"morph_range": [0, 0.3], "architecture": ["sfim", "rsim"]}, TINY)
    first = sweep(spec, drops=10, out=tmp_path, workers=1)
    assert first.solved == 2
    damaged = next((tmp_path / "_tasks").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:300])
    more = sweep(spec, drops=11, out=tmp_path, workers=1)
    assert (more.solved, more.reused) == (3, 1)
    assert [row for row in more.rows["mine"] if row["drop"] < 10] == first.rows["mine"]
    with pytest.raises(FileExistsError, match=r"other settings \(seed\)"):
        sweep(spec, drops=10, out=tmp_path, workers=1, seed=1)
    assert len(read(tmp_path / "mine" / "results.csv")) == 44
    other = sweep(spec, drops=10, out=tmp_path, workers=1, seed=1, overwrite=True)
    assert other.reused == 0 and other.rows != first.rows


def test_a_users_own_files_are_not_replaced(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "results.csv").write_text("precious")
    with pytest.raises(FileExistsError, match="no sweep wrote"):
        sweep(POWER, drops=1, out=tmp_path)
    assert (tmp_path / "mine" / "results.csv").read_text() == "precious"


def test_a_failed_task_is_reported_and_names_stay_text(tmp_path, capsys):
    spec = Sweep("mine", {"power_dbm": [40, 30], "solver": [troubled(lambda: 1 / 0), "fast"]}, TINY)
    report = sweep(spec, drops=2, out=tmp_path, workers=1)
    assert report.solved == 3 and "drops 0 to 1: ZeroDivisionError" in report.failures[0]
    assert report.failures[0] in capsys.readouterr().err
    data = SweepData.load(tmp_path, "mine")
    assert not data.settings["complete"] and data.settings["failures"] == list(report.failures)
    assert "INCOMPLETE" in curves_figure(data).axes[0].get_title("left")
    assert {row["solver"] for row in read(tmp_path / "mine/results.csv")} == {"'=idle$^$", "fast"}


def test_a_task_that_kills_its_process_fails_alone(tmp_path):
    spec = Sweep("mine", {"power_dbm": [20, 30, 40]}, TINY)
    report = sweep(spec, drops=1, out=tmp_path, workers=2, solver=troubled(lambda: os._exit(1)))
    assert [row["power_dbm"] for row in report.rows["mine"]] == [20, 30]
    assert len(report.failures) == 1 and "process died" in report.failures[0]


def test_ctrl_c_stops_the_sweep_and_stores_no_half_done_task(tmp_path):
    solver = troubled(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        sweep(POWER, drops=1, out=tmp_path, workers=1, solver=solver)
    assert len(list((tmp_path / "_tasks").iterdir())) == 2


def test_the_first_order_column_matches_a_finite_difference(tmp_path):
    step = 1e-5
    fixed = TINY | {"antennas": 1, "users": 1, "max_iterations": 0}
    spec = Sweep("link", {"morph_range": [0, step, 0.3]}, fixed | {"architecture": "dsim"})
    flat, moved, far = sweep(spec, drops=1, out=tmp_path, workers=1).rows["link"]
    geometry = torchsim.Geometry(layers=2, atoms=(3, 2), antennas=1)
    channel, zeros = torchsim.sample_channels(1, 1), np.zeros((2, 6))

    def rate(morph):
        g = plain.cascade(geometry, channel, 0, zeros, morph)
        return plain.rates(g, np.array([[10 ** (-5 / 20)]]), -104)[0]

    gain = sum(abs(rate(zeros + step * shift[:, None]) - rate(zeros)) for shift in np.eye(2))
    assert moved["first_order"] - flat["sum_rate"] == pytest.approx(gain, rel=1e-3)
    near_power, far_power = (
        2 ** row["first_order"] - 2 ** flat["sum_rate"] for row in (moved, far)
    )
    assert far_power / 0.3 == pytest.approx(near_power / step, rel=1e-5)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_folder_of_any_format_is_still_read(tmp_path, version):
    folder = FIXTURE.with_name(f"format_{version}")
    data = SweepData.load(folder, "stored")
    rows = [{key: str(cell) for key, cell in row.items()} for row in data.rows()]
    written = read(folder / "stored" / "results.csv")
    assert data.whole and rows == [{k: v for k, v in row.items() if v} for row in written]
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "stored" / "settings.json").write_text(json.dumps(data.settings | {"format": 4}))
    with pytest.raises(ValueError, match="expected sweep format 1 to 3, got 4"):
        sweep(Sweep("stored", {"bits": [1]}), out=tmp_path)


def test_a_folder_of_the_last_release_is_solved_again_and_its_tables_are_kept(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    spec = Sweep("stored", {"bits": [1, None]}, TINY | {"atoms": (2, 2), "max_iterations": 0})
    with pytest.raises(FileExistsError, match=r"other settings \(seed\)"):
        sweep(spec, drops=2, out=tmp_path, workers=1, seed=1)
    report = sweep(spec, drops=2, out=tmp_path, workers=1)
    assert (report.solved, report.reused) == (2, 0) and "stored.torchsim-0.1.0" in report.totals
    old = SweepData.load(tmp_path, report.kept[0].name)
    assert old.whole and read(report.kept[0] / "results.csv") == read(
        FIXTURE / "stored/results.csv"
    )
    again = sweep(spec, drops=2, out=tmp_path, workers=1)
    assert (again.solved, again.kept) == (0, ())


def test_a_folder_of_format_2_continues_and_its_tables_are_kept(tmp_path):
    fixture = FIXTURE.with_name("format_2")
    shutil.copytree(fixture, tmp_path, dirs_exist_ok=True)
    schemes = {"Own": {"objective": lambda rates: rates.sum(1), "probes": 1}}
    schemes["No SIM"] = {"baseline": "bare", "objective": "capacity"}
    spec = Sweep("stored", {"bits": [1]}, TINY | {"atoms": (2, 2), "max_iterations": 0}, schemes)
    report = sweep(spec, drops=2, out=tmp_path, workers=1)
    assert read(report.kept[0] / "results.csv") == read(fixture / "stored/results.csv")
    assert len(report.rows["stored"]) == 4 and not report.failures


def test_a_measure_of_format_3_is_still_read():
    folder = FIXTURE.with_name("format_3")
    data = SweepData.load(folder, "measured")
    rows = [{key: str(cell) for key, cell in row.items()} for row in data.summary()]
    assert data.whole and rows == read(folder / "measured" / "summary.csv")


def test_tables_that_another_run_writes_meanwhile_stay(tmp_path, monkeypatch):
    def other_run():
        monkeypatch.undo()
        sweep(POWER, drops=1, out=tmp_path, workers=1, max_iterations=0, seed=1)

    def solve(task):
        other_run()
        return solve_task(task)

    monkeypatch.setattr("torchsim.sweeps._executors.solve_task", solve)
    with pytest.raises(FileExistsError, match=r"other settings \(seed\).*while this sweep ran"):
        sweep(POWER, drops=2, out=tmp_path, workers=1, max_iterations=0)
    assert len(read(tmp_path / "mine" / "results.csv")) == 4
    renamed = dataclasses.replace(POWER, name="again")
    assert sweep(renamed, drops=2, out=tmp_path, workers=1, max_iterations=0).solved == 0


def test_two_runs_never_write_their_tables_at_once(tmp_path, monkeypatch):
    run = partial(sweep, POWER, out=tmp_path, workers=1, max_iterations=0)
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.FIGURES", ())
    others = []

    def write_slowly(path, rows):
        if path.name == "summary.csv" and not others:
            others.append(background.submit(run, drops=1, seed=1, overwrite=True))
            wait(others, timeout=2)  # without a lock, the other run ends meanwhile
        write_csv(path, rows)

    monkeypatch.setattr("torchsim.sweeps._sweep_folder.write_csv", write_slowly)
    with ThreadPoolExecutor(1) as background:
        run(drops=2)
    assert (
        others[0].result().solved == 4 and SweepData.load(tmp_path, "mine").settings["drops"] == 1
    )
    assert [len(read(tmp_path / "mine" / f"{n}.csv")) for n in ("results", "summary")] == [4, 4]


def test_a_drive_without_locks_still_gets_its_tables(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    monkeypatch.setattr("torchsim.sweeps._sweep_folder.FIGURES", ())
    sweep(POWER, drops=1, out=tmp_path, workers=1, max_iterations=0)
    assert len(read(tmp_path / "mine" / "results.csv")) == 4


def test_a_learned_start_is_known_by_its_checkpoint(tmp_path, monkeypatch):
    spec = Sweep("mine", {"init": ["zf", "learned"]}, {"max_iterations": 0})
    first = sweep(spec, drops=1, out=tmp_path, workers=1)
    monkeypatch.setattr("torchsim.sweeps._jobs.shipped_digest", lambda problem: "retrained")
    second = sweep(spec, drops=1, out=tmp_path, workers=1)
    assert (first.solved, second.solved, second.reused, len(second.kept)) == (2, 1, 1, 1)


def test_drops_come_from_the_rayleigh_sampler_or_from_a_file(tmp_path):
    geometry, path = torchsim.Geometry(layers=2, atoms=(3, 2), antennas=2), tmp_path / "h.npy"
    channel = torchsim.sample_rayleigh(geometry, 11, 2)
    np.save(path, channel.matrix)
    direct = torchsim.optimize(torchsim.Problem(geometry, channel), init="zf", max_iterations=0)
    spec = Sweep("mine", {"layers": [2]}, {"atoms": (3, 2), "antennas": 2, "max_iterations": 0})
    run = partial(sweep, spec, drops=11, out=tmp_path, workers=1, users=2, overwrite=True)
    for source in ({"scenario": "rayleigh"}, {"channel": path}):
        rates = [row["sum_rate"] for row in run(**source).rows["mine"]]
        np.testing.assert_allclose(rates, direct.sum_rate)
    np.save(path, 2 * channel.matrix)
    assert run(channel=path).reused == 0
    with pytest.raises(ValueError, match="drops: expected at most the 11"):
        run(channel=path, drops=12)
    with pytest.raises(ValueError, match="broadside: not a setting of the scenario 'rayleigh'"):
        run(scenario="rayleigh", broadside=True)


def test_a_label_that_begins_with_an_underscore_is_in_the_legend(tmp_path):
    solver = troubled(lambda: None)
    type(solver).name = "_mine"
    sweep(
        Sweep("a", {"bits": [1], "solver": [solver, "fast"]}, TINY),
        drops=1,
        out=tmp_path,
        workers=1,
    )
    (legend,) = curves_figure(SweepData.load(tmp_path, "a")).legends
    assert [text.get_text().strip("\u200b") for text in legend.texts] == ["_mine", "fast"]


def curves(folder, name):
    lines = curves_figure(SweepData.load(folder, name)).axes[0].lines
    return {line.get_label(): (line.get_color(), line.get_linestyle()) for line in lines}


SFIM, RSIM = (architecture_style(name)["color"] for name in ("sfim", "rsim"))


def test_each_scheme_has_its_own_settings_and_the_colour_of_its_architecture(tmp_path):
    schemes = {
        "RSIM, 2 bits": {"architecture": "rsim", "bits": 2},
        "=SFIM": {},
        "RSIM": {"architecture": "rsim"},
        "Mine": {"solver": troubled(lambda: None), "layers": 1},
    }
    spec = Sweep("a", {"power_dbm": [20, 30]}, TINY, schemes)
    rows = sweep(spec, drops=2, out=tmp_path, workers=1, layers=3).rows["a"]
    for name, settings in schemes.items():
        alone = Sweep("b", spec.vary, TINY | {"layers": 3} | settings)
        wanted = sweep(alone, drops=2, out=tmp_path, workers=1, overwrite=True).rows["b"]
        assert [row for row in rows if row["scheme"] == name] == [
            row | {"scheme": name} for row in wanted
        ]
    *known, (own_colour, _) = curves(tmp_path, "a").values()
    assert known == [(RSIM, "-"), (SFIM, "-"), (RSIM, "--")] and own_colour not in (SFIM, RSIM)
    assert list(curves(tmp_path, "a")) == list(schemes)
    assert read(tmp_path / "a" / "summary.csv")[1]["scheme"] == "'=SFIM"
    with pytest.raises(FileExistsError, match=r"other settings \(bits\)"):
        sweep(
            dataclasses.replace(
                spec, schemes=schemes | {"RSIM": {"architecture": "rsim", "bits": 1}}
            ),
            out=tmp_path,
            layers=3,
        )


def test_an_architecture_keeps_its_colour_wherever_it_is_varied(tmp_path):
    vary = {"power_dbm": [30], "bits": [1, 2, 3, 4, 5], "architecture": ["rsim", "sfim"]}
    sweep(Sweep("a", vary, TINY), drops=1, out=tmp_path, workers=1, max_iterations=0)
    lines = curves_figure(SweepData.load(tmp_path, "a")).axes[0].lines
    assert [line.get_color() for line in lines] == [RSIM, SFIM] * 5
    assert len({(x.get_color(), x.get_linestyle(), x.get_marker()) for x in lines}) == 10


def test_a_sweep_file_finds_its_files_beside_itself(tmp_path, monkeypatch):
    problem, study = tiny_problem(1), tmp_path / "study"
    matrix = problem.channel.response(problem.geometry)
    problem = problem.replace(channel=torchsim.Channel.from_matrix(matrix))
    wanted = torchsim.optimize(problem, init="random", max_iterations=0)
    study.mkdir()
    wanted.save(study / "start.npz")
    np.save(study / "h.npy", matrix)
    np.save(tmp_path / "h.npy", matrix / 2)
    (study / "a.toml").write_text(
        "[schemes.Mine]\ninit = 'start.npz'\n[vary]\nchannel = ['h.npy']\n"
        "[fixed]\naxes = 'bkn'\nlayers = 2\natoms = [3, 2]\nantennas = 2\nmax_iterations = 0"
    )
    monkeypatch.chdir(tmp_path)
    (row,) = sweep("study/a.toml", drops=1, out="runs", workers=1).rows["a"]
    assert row["channel"] == "h.npy" and row["sum_rate"] == pytest.approx(wanted.sum_rate.item())
    (study / "h.npy").unlink()
    with pytest.warns(UserWarning, match="h.npy is not in|for other drops") as said:
        sweep("study/a.toml", drops=1, out="other", workers=1)
    assert "h.npy is not in" in str(said[0].message)


def tiny_problem(drops, **options):
    geometry = torchsim.Geometry(layers=2, atoms=(3, 2), antennas=2)
    return torchsim.Problem(geometry, torchsim.sample_channels(drops, 2), **options)


def test_tables_and_the_figure_follow_the_objective_and_the_model(tmp_path):
    options = {"objective": "min-power", "min_rate": 1e-4}
    spec = Sweep("a", {"dipole_loss": [0, 0.1]}, TINY | options | {"propagation": "dipoles"})
    report = sweep(spec, drops=2, out=tmp_path, workers=1, hold="morph,phases")
    problem = tiny_problem(2, propagation=torchsim.Dipoles(0.1), **options)
    direct = torchsim.optimize(problem, init="zf", max_iterations=2, hold=("morph", "phases"))
    for column in ("objective_value", "used_power_dbm"):
        np.testing.assert_allclose([row[column] for row in report.rows["a"][2:]], direct.power_dbm)
    assert "objective_value" in read(tmp_path / "a" / "history.csv")[0]
    axes = curves_figure(SweepData.load(tmp_path, "a")).axes[0]
    assert axes.get_ylabel() == "Transmit power (dBm)"
    assert axes.lines[0].get_ydata()[1] == pytest.approx(direct.power_dbm.mean())


def test_a_group_is_never_cut_and_counts_as_one_sample(tmp_path):
    spec = Sweep("a", {"group_size": [4, None]}, TINY | {"shared": "morph", "init": "random"})
    report = sweep(spec, drops=16, out=tmp_path, workers=1)
    small, whole = SweepData.load(tmp_path, "a").points
    shapes = [len(np.unique(point.arrays["morph"], axis=0)) for point in (small, whole)]
    assert shapes == [4, 1]
    low, high = stats.ttest_1samp(small.sum_rate.reshape(4, 4).mean(1), 0).confidence_interval()
    assert report.summary["a"][0]["ci95"] == pytest.approx((high - low) / 2)
    with pytest.raises(ValueError, match="a multiple of group_size=4"):
        sweep(spec, drops=6, out=tmp_path)


def test_under_channel_errors_a_design_is_scored_on_other_errors(tmp_path, monkeypatch):
    calls = []

    def recorded(function, *arguments, **options):
        calls.append(function(*arguments, **options))
        return calls[-1]

    for function in (torchsim.optimize, torchsim.evaluate):
        name = f"torchsim.sweeps._solve_task.{function.__name__}"
        monkeypatch.setattr(name, partial(recorded, function))
    fixed = TINY | {"gain_error_db": -10, "init": "random", "max_iterations": 0}
    report = sweep(Sweep("a", {"error_samples": [0, 3]}, fixed), drops=2, out=tmp_path, workers=1)
    blind, _, robust, scored = calls
    exact = torchsim.sample_channels(2, 2).gain
    assert blind.problem.channel.gain.equal(exact)
    assert (len(robust.problem.shared), robust.problem.group_size) == (3, 3)
    assert scored.precoder.equal(robust.precoder[[0] * 100 + [3] * 100])
    unseen = scored.problem.channel.gain
    assert not np.isin(unseen, robust.problem.channel.gain).any()
    errors = unseen.reshape(2, 100, 2, 6) / exact[:, None] - 1
    assert errors.abs().square().mean() == pytest.approx(0.1, rel=0.1)
    rates = [row["sum_rate"] for row in report.rows["a"][2:]]
    np.testing.assert_allclose(rates, scored.sum_rate.reshape(2, 100).mean(1))


def test_a_robust_design_is_feasible_only_if_it_is_so_for_every_copy(tmp_path):
    fixed = TINY | {"gain_error_db": -5, "error_samples": 8, "max_iterations": 0}
    seed = np.random.default_rng([0, 0]).integers(2**30)
    exact = tiny_problem(1)
    copies = exact.channel.perturbed(8, gain_error_db=-5, seed=seed)
    robust = exact.replace(channel=copies, shared=("morph", "phases", "precoder"))
    worst = torchsim.optimize(robust, init="zf", max_iterations=0).rates.amin(1)
    limits = [worst.min().item() / 2, worst.median().item()]  # that all meet, and that some meet
    spec = Sweep("a", {"min_rate": limits}, fixed)
    all_meet, some_meet = sweep(spec, drops=1, out=tmp_path, workers=1).rows["a"]
    some = torchsim.optimize(robust.replace(min_rate=limits[1]), init="zf", max_iterations=0)
    assert some.feasible.any() and not some.feasible.all()
    assert all_meet["feasible"] and not some_meet["feasible"]
    assert some_meet["status"] == "QoS not met"


def test_a_saved_design_can_be_held(tmp_path):
    first = torchsim.optimize(tiny_problem(2, shared="morph"), init="random", max_iterations=0)
    first.save(tmp_path / "shape.npz")
    fixed = TINY | {"init": tmp_path / "shape.npz", "hold": ["morph"], "architecture": "rsim"}
    with pytest.warns(UserWarning, match="a result for other drops"):
        sweep(Sweep("a", {"power_dbm": [30]}, fixed), drops=3, out=tmp_path, workers=1)
    (point,) = SweepData.load(tmp_path, "a").points
    np.testing.assert_array_equal(point.arrays["morph"], first.morph[[0] * 3].float())


def test_a_varied_loss_keeps_a_subclass_of_the_dipoles(tmp_path):
    class Weaker(torchsim.Dipoles):
        def transfer(self, *args):
            return 0.5 * super().transfer(*args)

    spec = Sweep("a", {"dipole_loss": [0.1]}, TINY | {"propagation": Weaker()})
    report = sweep(spec, drops=2, out=tmp_path, workers=1, hold="morph,phases")
    problem = tiny_problem(2, propagation=Weaker(0.1))
    direct = torchsim.optimize(problem, init="zf", max_iterations=2, hold=("morph", "phases"))
    np.testing.assert_allclose([row["sum_rate"] for row in report.rows["a"]], direct.sum_rate)
