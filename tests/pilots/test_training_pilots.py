"""Training pilots: what it gains on new drops, its logs, resuming, and the command."""

import dataclasses
import shutil
from pathlib import Path

import own
import pytest
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsim
from torchsim import AtomTable, Geometry, Pilots, Recipe, sample_channels
from torchsim.cli._main import main
from torchsim.pilots._aperture import nmse

GEOMETRY = Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=1.0)
PILOTS = {"slots": 2, "power_dbm": 35, "phases": "random"}
SIZES = {"epochs": 2, "batches_per_epoch": 12, "batch_size": 16, "validation_drops": 32}
RECIPE = Recipe(GEOMETRY, users=2, scenario={"broadside": True}, pilots=PILOTS, **SIZES)
NEW_DROPS = sample_channels(100, users=2, seed=9, broadside=True)
STORED_RUN = Path(__file__).parent / "fixtures" / "run-v3"  # with a checkpoint of format 1
STORED_HARDWARE = {"atom": AtomTable(own.uneven_s21(5)), "propagation": "dipoles"}
STORED_RECIPE = dataclasses.replace(RECIPE, pilots=PILOTS | STORED_HARDWARE)
TOML = """
epochs = 1
batches_per_epoch = 2
validation_drops = 4
[channels]
file = "drops.npz"
[geometry]
layers = 2
atoms = [3, 3]
antennas = 2
gaps = 1.0
[pilots]
slots = 3
bits = 2
phases = "random"
"""


def error_of(pilots, drops=NEW_DROPS):
    return nmse(GEOMETRY, drops, pilots(drops)).mean()


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    before = torch.get_rng_state()
    pilots = torchsim.train(RECIPE, folder)
    assert torch.equal(torch.get_rng_state(), before)
    return pilots, folder


def test_both_the_phases_and_the_estimator_learn(trained):
    pilots = trained[0]
    past = sample_channels(500, users=2, seed=1, broadside=True)
    assert error_of(pilots) < 0.8 * error_of(Pilots(GEOMETRY, prior=past, **PILOTS))
    assert error_of(pilots) < error_of(pilots.replace(method="sparse"))


def test_the_log_begins_before_the_first_batch_and_the_best_is_kept(trained):
    pilots, folder = trained
    events = EventAccumulator(str(folder / "logs")).Reload()
    rates = events.Scalars("validation/array_rate")
    assert rates[0].step == 0 and len(events.Scalars("validation/nmse_db")) == 3
    best = max(event.value for event in rates)
    assert pilots.metadata["validation"]["array_rate"] == pytest.approx(best)
    assert Pilots.load(folder / "best.safetensors")._fingerprint() == pilots._fingerprint()


class Crash(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 14:
            raise OSError("the power fails")


def test_a_crashed_run_resumes_exactly(trained, tmp_path):
    with pytest.raises(OSError, match="power fails"):
        torchsim.train(RECIPE, tmp_path, callbacks=[Crash()])
    resumed = torchsim.train(RECIPE, tmp_path)
    assert resumed.metadata["validation"]["batches"] == 24
    assert resumed._fingerprint() == trained[0]._fingerprint()
    with pytest.raises(ValueError, match="other pilots"):
        torchsim.train(dataclasses.replace(RECIPE, pilots=PILOTS | {"slots": 3}), tmp_path)


def test_a_stored_checkpoint_keeps_its_meaning():
    pilots = Pilots.load(STORED_RUN / "best.safetensors")
    assert pilots.metadata["validation"]["batches"] == 12
    assert error_of(pilots).item() == pytest.approx(0.69583, rel=1e-3)


def test_a_stored_run_with_a_table_goes_on(tmp_path):
    shutil.copytree(STORED_RUN, tmp_path / "run")
    before = Pilots.load(STORED_RUN / "best.safetensors")
    after = torchsim.train(STORED_RECIPE, tmp_path / "run")
    assert after.metadata["validation"]["batches"] == 24
    assert (after.states != before.states).any() and error_of(after) < error_of(before)


def test_phases_with_bits_are_trained(tmp_path):
    recipe = dataclasses.replace(RECIPE, pilots=PILOTS | {"bits": 2}, epochs=1)
    pilots = torchsim.train(recipe, tmp_path)
    untrained = Pilots(GEOMETRY, prior=NEW_DROPS, bits=2, **PILOTS)
    assert (pilots.states != untrained.states).any() and error_of(pilots) < error_of(untrained)


def test_the_command_trains_on_a_file_of_matrices(tmp_path, capsys):
    drops = torchsim.sample_rayleigh(GEOMETRY, 20, users=2)
    drops.save(tmp_path / "drops.npz")
    (tmp_path / "recipe.toml").write_text(TOML)
    assert main(["train", "--config", str(tmp_path / "recipe.toml"), "--out", str(tmp_path)]) == 0
    assert "NMSE (dB)" in capsys.readouterr().out
    pilots = Pilots.load(tmp_path / "best.safetensors")
    assert (pilots.slots, pilots.bits) == (3, 2) and pilots(drops).matrix.shape == (20, 2, 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pilots": {"slot": 4}}, "slots"),
        ({"pilots": {"band": torchsim.Band(28e9, 1e9, 3)}}, "band: expected one subcarrier"),
        ({"bits": 3}, "bits: expected it in the table pilots"),
        ({"init": "learned"}, "init, pilots: expected one of them"),
    ],
)
def test_a_bad_recipe_is_refused_before_it_makes_a_folder(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        torchsim.train(dataclasses.replace(RECIPE, **change), tmp_path / "run")
    assert not (tmp_path / "run").exists()
