import contextlib
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from torchsim.cli._main import main
from torchsim.sweeps._solve_task import solve_task

SPEC = """
[vary]
power_dbm = [20, 30, 40]
architecture = ["sfim", "rsim"]
[fixed]
layers = 2
atoms = [3, 2]
antennas = 2
users = 2
"""
TASKS = 48


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "mine.toml"
    path.write_text(SPEC)
    return ["sweep", str(path), "--drops", "80", "--init", "random", "--max-iterations", "12"]


@pytest.fixture(scope="module")
def undisturbed(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert main([*command, "--out", str(folder), "--workers", "1"]) == 0
    return results(folder)


def results(folder):
    return (folder / "mine" / "results.csv").read_text()


def finished(folder):
    return len(list(folder.glob("_tasks/[!.]*.npz")))


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def python(*words):
    with subprocess.Popen([sys.executable, "-m", *words], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def test_after_kill_9_no_worker_is_left_and_the_numbers_are_the_same(
    command, undisturbed, tmp_path, capsys
):
    words = [*command, "--out", str(tmp_path)]
    with python("torchsim", *words, "--workers", "2") as process:
        wait_until(lambda: finished(tmp_path) >= 3)
        children = psutil.Process(process.pid).children()
    wait_until(lambda: all(map(has_ended, children)))
    kept = finished(tmp_path)
    assert len(children) >= 2 and kept < TASKS
    assert main([*words, "--workers", "1"]) == 0
    assert f"{TASKS - kept} task(s) solved, {kept} reused" in capsys.readouterr().out
    assert results(tmp_path) == undisturbed


def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(command, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    quiet = {"n_workers": 0, "scheduler_kwargs": {"dashboard": False}, "protocol": "tcp://"}
    with contextlib.ExitStack() as stack:
        background = stack.enter_context(ThreadPoolExecutor(1))
        cluster = stack.enter_context(distributed.LocalCluster(**local, **quiet))
        address, workers = cluster.scheduler_address, cluster.scheduler.workers
        words = ["distributed.cli.dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1"]
        words += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        victim, _ = (stack.enter_context(python(*words)) for _ in range(2))
        wait_until(lambda: len(workers) == 2)
        code = background.submit(main, [*command, "--out", str(tmp_path), "--scheduler", address])
        wait_until(lambda: finished(tmp_path) >= 3)
        busy = [len(worker.processing) for worker in list(workers.values())]
        victim.kill()
        assert all(busy) and finished(tmp_path) < TASKS
        assert code.result(300) == 0 and len(workers) == 1
    assert results(tmp_path) == undisturbed


def test_flags_reach_every_point(tmp_path, capsys):
    words = ["sweep", "bits", "--out", str(tmp_path), "--drops", "1", "--workers", "1", "--quiet"]
    words += ["--passive", "--solver", "ao-local", "--max-iterations", "0", "--seed", "3"]
    assert main([*words, "--set", "atoms=[3,2]", "--set", "min_rate=none"]) == 0
    wanted = {"passive": True, "seed": 3, "atoms": [3, 2], "min_rate": None, "init": "zf"}
    points = json.loads((tmp_path / "bits" / "settings.json").read_text())["points"]
    assert len(points) == 20 and all(wanted.items() <= p["settings"].items() for p in points)
    assert {p["settings"]["solver"]["name"] for p in points} == {"ao-local"}
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["powr"], "did you mean 'power'"),
        (["absent.toml"], "absent.toml"),
        (["power", "--drops", "0"], "drops: expected an integer"),
        (["power", "--set", "layer=2"], "did you mean 'layers'"),
        (["power", "--set", "layers"], "KEY=VALUE"),
        (["power", "--set", "seed=1", "--seed", "2"], "seed twice"),
        (["power", "--solver", "ao_local"], "did you mean 'ao-local'"),
        (["power", "--workers", "2", "--scheduler", "unused"], "one of them"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(tmp_path, capsys, words, message):
    assert main(["sweep", *words, "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_sigterm_stops_a_sweep_with_a_word_and_keeps_the_finished_tasks(
    command, tmp_path, monkeypatch, capsys
):
    def solve(task):
        if finished(tmp_path) == 2:
            signal.raise_signal(signal.SIGTERM)
        return solve_task(task)

    monkeypatch.setattr("torchsim.sweeps._executors.solve_task", solve)
    assert main([*command, "--out", str(tmp_path), "--workers", "1"]) == 143
    assert capsys.readouterr().err == "torchsim sweep: stopped by SIGTERM before it finished\n"
    assert finished(tmp_path) == 2
