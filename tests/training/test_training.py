import dataclasses
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.accelerators import MPSAccelerator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsim as ts
from torchsim.cli._main import main
from torchsim.training.starts._gains import general_gain
from torchsim.warmstart._origin import usual_regime

pytestmark = pytest.mark.filterwarnings("ignore:The trained start reaches")

SMALL = ts.Geometry(layers=3, atoms=(3, 2), antennas=3, gaps=0.6)
RECIPE = ts.Recipe(
    SMALL, users=2, steps=3, search_rounds=0, epochs=2, batches_per_epoch=15, validation_drops=8
)
TOML = """
steps = 2
search_rounds = 1
epochs = 1
batches_per_epoch = 3
batch_size = 4
[geometry]
layers = 2
atoms = [3, 2]
"""


def fresh_rate(model):
    problem = ts.Problem(SMALL, ts.sample_channels(50, users=2, seed=9))
    return ts.optimize(problem, init=model, max_iterations=0).sum_rate.mean()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    before = torch.get_rng_state()
    model = ts.train(RECIPE, folder)
    assert torch.equal(torch.get_rng_state(), before)
    return model, folder


def test_training_beats_the_untrained_start(trained):
    assert fresh_rate(trained[0]) > 1.1 * fresh_rate(RECIPE.network())


@pytest.mark.parametrize(
    "change",
    [
        {"steps": 0},
        {"users": 1, "geometry": SMALL.replace(layers=1)},
        {"geometry": SMALL.replace(atoms=(1, 1), antennas=1, morph_range=0)},
    ],
)
def test_the_smallest_networks_train_and_load(change, tmp_path):
    recipe = dataclasses.replace(RECIPE, epochs=1, batches_per_epoch=2, **change)
    model = ts.train(recipe, tmp_path)
    validation = ts.WarmStartTraining(recipe).drops.validation()
    rate = ts.optimize(validation, init=model, max_iterations=0).sum_rate.mean().item()
    assert rate > 0 and rate == pytest.approx(model.metadata["validation"]["sum_rate"], rel=1e-3)


def test_rates_and_shapes_are_logged(trained):
    events = EventAccumulator(str(trained[1] / "logs")).Reload()
    assert {"train/sum_rate", "validation/gain_over_zero_forcing"} <= set(events.Tags()["scalars"])
    assert len(events.Images("shapes")) == 3
    best = max(event.value for event in events.Scalars("validation/sum_rate"))
    assert trained[0].metadata["validation"]["sum_rate"] == pytest.approx(best)


class Crash(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 20:
            raise OSError("the power fails")


def test_a_crashed_run_resumes_exactly(trained, tmp_path):
    with pytest.raises(OSError, match="power fails"):
        ts.train(RECIPE, tmp_path, callbacks=[Crash()])
    assert ts.WarmStart.load(tmp_path / "best.safetensors").metadata["validation"]["batches"] == 15
    assert ts.train(RECIPE, tmp_path).metadata == trained[0].metadata
    resumed, unbroken = (torch.load(folder / "last.ckpt") for folder in (tmp_path, trained[1]))
    assert resumed["global_step"] == 30
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], rtol=0, atol=0)


class Send(Callback):
    def __init__(self, number):
        self.number = number

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 3:
            signal.raise_signal(self.number)


BRIEF = dataclasses.replace(RECIPE, batches_per_epoch=2, epochs=3)


class Rates(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


ONE_EPOCH = dataclasses.replace(BRIEF, epochs=1, batch_size=2)


@pytest.mark.parametrize("longer", [{"max_epochs": 3}, {"max_epochs": -1, "max_steps": 6}])
def test_a_longer_run_has_the_schedule_of_a_longer_recipe_also_when_resumed(tmp_path, longer):
    wanted, fresh, resumed = Rates(), Rates(), Rates()
    ts.train(dataclasses.replace(ONE_EPOCH, epochs=3), tmp_path / "a", callbacks=wanted)
    ts.train(ONE_EPOCH, tmp_path / "b", callbacks=fresh, **longer)
    ts.train(ONE_EPOCH, tmp_path / "c", callbacks=None)
    ts.train(ONE_EPOCH, tmp_path / "c", callbacks=resumed, **longer)
    assert len(wanted.seen) == 6 and min(wanted.seen) > 0
    assert fresh.seen == wanted.seen and resumed.seen == wanted.seen[2:]


def test_a_run_without_an_end_repeats_the_schedule(tmp_path):
    class Stop(Rates):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = trainer.global_step == 4

    ts.train(ONE_EPOCH, tmp_path, max_epochs=-1, callbacks=(rates := Stop()))
    assert rates.seen[2:] == rates.seen[:2] and min(rates.seen) > 0


@pytest.mark.parametrize(
    ("keywords", "batches"),
    [
        ({"max_steps": 1}, 1),
        ({"max_epochs": 0}, 0),
        ({"limit_val_batches": 0}, 2),
        ({"check_val_every_n_epoch": 5}, 2),
        ({"fast_dev_run": True}, 1),
    ],
)
def test_a_run_that_ends_before_a_validation_returns_its_network(tmp_path, keywords, batches):
    assert ts.train(ONE_EPOCH, tmp_path, **keywords).metadata["validation"]["batches"] == batches


def test_a_folder_is_never_read_as_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="without '::'"):
        ts.train(ONE_EPOCH, "notes::v2")
    ts.train(ONE_EPOCH, "file:notes")
    assert list(Path().iterdir()) == [Path("file:notes")] and Path("file:notes/last.ckpt").exists()


def test_sigterm_is_no_success(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        ts.train(BRIEF, tmp_path, callbacks=[Send(signal.SIGTERM)])
    assert stop.value.code == 143 and "SIGTERM" in capsys.readouterr().err
    ts.train(BRIEF, tmp_path)
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 6


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_the_command_says_that_it_was_stopped(tmp_path, capsys, monkeypatch, number, code):
    monkeypatch.setattr(
        ts.WarmStartTraining, "on_train_batch_end", lambda *_: signal.raise_signal(number)
    )
    (tmp_path / "a.toml").write_text(TOML.replace("rounds = 1", "rounds = 0"))
    assert main(["train", "--config", str(tmp_path / "a.toml"), "--out", str(tmp_path)]) == code
    assert capsys.readouterr().err.count("torchsim train: ") == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_one_device_trains_in_a_slurm_job_of_several_tasks(tmp_path, monkeypatch):
    job = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "2", "SLURM_JOB_ID": "1"}
    monkeypatch.setattr(os, "environ", os.environ.copy() | job)
    assert ts.train(BRIEF, tmp_path).metadata["validation"]["sum_rate"] > 0


def test_apple_silicon_trains_on_its_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert ts.train(BRIEF, tmp_path).metadata["validation"]["sum_rate"] > 0
    with pytest.raises(ValueError, match="use accelerator 'cpu'"):
        ts.train(BRIEF, tmp_path, accelerator="mps")


def test_the_resume_file_names_no_folder(trained):
    assert trained[1].name.encode() not in (trained[1] / "last.ckpt").read_bytes()


@pytest.mark.filterwarnings("ignore:The problem is far outside")
def test_training_from_the_shipped_checkpoint_keeps_or_raises_its_rate_and_resumes(tmp_path):
    recipe = dataclasses.replace(
        BRIEF, init="learned", power_dbm=25, search_rounds=1, batch_size=4, epochs=2
    )
    unbroken = ts.train(recipe, tmp_path / "a")
    validation = ts.WarmStartTraining(recipe).drops.validation()
    own, shipped = (
        ts.optimize(validation, init=init, max_iterations=0).sum_rate.mean().item()
        for init in (unbroken, "learned")
    )
    assert own == pytest.approx(unbroken.metadata["validation"]["sum_rate"], rel=1e-3)
    assert own >= shipped and unbroken._stored[-1].serves(validation)
    with pytest.raises(KeyboardInterrupt):
        ts.train(recipe, tmp_path / "b", callbacks=[Send(signal.SIGINT)])
    ts.train(recipe, tmp_path / "b")
    first, second = (torch.load(tmp_path / run / "last.ckpt") for run in "ab")
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    torch.testing.assert_close(first["origins"][1], second["origins"][1], rtol=0, atol=0)
    with pytest.raises(ValueError, match="holds a run with other"):
        ts.train(dataclasses.replace(recipe, init=None), tmp_path / "a")


def test_the_estimated_gradient_of_a_general_network_points_uphill():
    network = ts.GeneralWarmStart(steps=2, shape_steps=1)
    problem = ts.Problem(SMALL, ts.sample_channels(400, users=2))
    general_gain(network, problem, usual_regime(problem), 0, np.random.default_rng(0))[0].backward()
    norm = torch.cat([weights.grad.flatten() for weights in network.parameters()]).norm()
    fresh, rates = ts.Problem(SMALL, ts.sample_channels(100, users=2, seed=9)), []
    for _ in range(2):
        rates.append(ts.evaluate(fresh, network(fresh)).sum_rate.mean())
        for weights in network.parameters():
            weights.data += 0.3 * weights.grad / norm
    assert rates[1] > 1.01 * rates[0]


def test_random_geometries_are_within_the_stated_range_and_train(tmp_path):
    recipe = ts.Recipe(
        random_geometries=40, users=(1, 8), steps=2, search_rounds=0, validation_drops=1,
        epochs=1, batches_per_epoch=1, batch_size=2,
    )  # fmt: skip
    drops = ts.WarmStartTraining(recipe).drops
    problems = [drops.lesson(batch).problem for batch in range(40)]
    assert {p.geometry.layers for p in problems} == set(range(1, 9))
    assert {p.bits for p in problems} >= {None, 2, 3}
    assert all(0.7 <= gap <= 6 for p in problems for gap in p.geometry.layer_gaps)
    assert all(10 <= p.power_dbm <= 40 for p in problems)
    assert ts.train(recipe, tmp_path).controller["layer_output"].any()


def test_a_version_1_run_folder_resumes(trained, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "run-v1", tmp_path / "run")
    ts.train(RECIPE, folder)
    resumed, unbroken = (torch.load(run / "last.ckpt") for run in (folder, trained[1]))
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], rtol=0, atol=0.02)


def test_a_folder_is_never_shared_by_two_recipes(trained):
    with pytest.raises(ValueError, match="holds a run with other seed"):
        ts.train(dataclasses.replace(RECIPE, seed=1), trained[1])


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short", b"cos\nsystem\n(S'true'\ntR."])
def test_a_damaged_resume_file_is_named(trained, tmp_path, content):
    shutil.copy(trained[1] / "run.json", tmp_path)
    (tmp_path / "last.ckpt").write_bytes(content)
    with pytest.raises(ValueError, match=r"last\.ckpt is damaged"):
        ts.train(RECIPE, tmp_path)


def test_the_command_trains_on_a_file_of_channels(tmp_path, capsys):
    h = ts.sample_channels(10, users=2).response(ts.Geometry(layers=2, atoms=(3, 2)))
    np.save(tmp_path / "h.npy", h.numpy())
    recipe = tmp_path / "mine.toml"
    recipe.write_text(TOML + 'max_step = 0.2\n[channels]\nfile = "h.npy"\naxes = "bkn"\n', "utf-16")
    assert main(["train", "--config", str(recipe), "--out", str(tmp_path / "out")]) == 0
    assert "on 2 validation drops" in capsys.readouterr().out
    model = ts.WarmStart.load(tmp_path / "out" / "best.safetensors")
    assert model.metadata["recipe"]["channels"]["file"] == "h.npy" and model.morph.any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epoch = 3", "unknown key 'epoch'; did you mean 'epochs'"),
        ("[geometry]\nlayer = 3", "did you mean 'layers'"),
        ("[scenario]\nscaterers = 3", "did you mean 'scatterers'"),
        ("[trainer]\ndevice = 2", "did you mean 'devices'"),
        ("[trainer]\naccelerator = 'abacus'", "abacus"),
        ("users = [4, 2]", "users: expected a number or [low, high]"),
        ("epochs = ", "bad.toml"),
        ("# nothing yet\n", "got a file with no settings"),
        ("init = 3", "init: expected 'learned' or the path"),
        ("init = 'absent.safetensors'", "expected a checkpoint file, found none"),
        ("random_geometries = 2\n[channels]\nfile = 'h.npy'", "expected one of them"),
    ],
)
def test_a_bad_recipe_gets_one_line(tmp_path, capsys, text, message):
    (tmp_path / "bad.toml").write_text(text)
    assert (
        main(["train", "--config", str(tmp_path / "bad.toml"), "--out", str(tmp_path / "o")]) == 2
    )
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "o").exists()


DDP_SCRIPT = """
import torch, torchsim
from lightning.pytorch import Callback

class Note(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        drops = module.drops.training(module.batch_number(batch)).channel.gain
        torch.save((drops, module.network.phases.data), f"rank{trainer.global_rank}.pt")

two = {"accelerator": "cpu", "devices": 2, "strategy": "ddp"}
torchsim.train("recipe.toml", "out", callbacks=[Note()], **two)
"""


def test_two_processes_train_one_network_on_different_drops(tmp_path, monkeypatch):
    (tmp_path / "recipe.toml").write_text("users = 2" + TOML)
    (tmp_path / "script.py").write_text(DDP_SCRIPT)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=300)
    (drops, weights), (other_drops, other_weights) = (
        torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1)
    )
    assert not torch.equal(drops.angle(), other_drops.angle())
    assert torch.equal(weights, other_weights)
    assert ts.WarmStart.load(tmp_path / "out" / "best.safetensors").geometry.layers == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_path_in_a_recipe_stays_as_typed(tmp_path, encoding):
    text = "# it's mine\r\npower_dbm\u00a0= −5\r\n[channels]\r\nfile = 'h№²–#1.mat'\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    recipe = ts.Recipe.load(tmp_path / "a.toml")
    assert recipe.channels["file"] == tmp_path / "h№²–#1.mat" and recipe.power_dbm == (-5, -5)


def test_a_code_page_is_refused_in_a_value_but_not_in_a_comment(tmp_path):
    (tmp_path / "a.toml").write_bytes("seed = 3  # канал".encode("cp1251"))
    assert ts.Recipe.load(tmp_path / "a.toml").seed == 3
    (tmp_path / "a.toml").write_bytes("[channels]\nfile = 'канал.mat'".encode("cp1251"))
    with pytest.raises(ValueError, match="save as UTF-8"):
        ts.Recipe.load(tmp_path / "a.toml")
