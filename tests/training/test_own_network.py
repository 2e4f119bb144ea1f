"""`train(..., network=, channel=)`: a user's module, trained on the drops of a user's sampler."""

import dataclasses
import json
import re
import runpy
import shutil
from pathlib import Path

import plain
import pytest
import torch
from lightning.pytorch import Callback
from safetensors.torch import load_file
from torch import nn

import torchsim as ts

ROOT = Path(__file__).parents[2]
SMALL = ts.Geometry(layers=2, atoms=(3, 2), antennas=2, gaps=0.8)
RECIPE = ts.Recipe(
    SMALL, users=2, power_dbm=30, epochs=2, batches_per_epoch=3, batch_size=4, validation_drops=6
)
TABLE = ts.AtomTable([0.9, -0.5j, -0.8, 0.7j])
CPU = torch.device("cpu")


def in_front(drops, seed, first_drop):
    return ts.sample_channels(drops, 2, seed, first_drop=first_drop, broadside=True)


class Network(nn.Module):
    """It has dropout and batch statistics, which make a run hard to resume."""

    def __init__(self, hidden=5):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(12, hidden), nn.BatchNorm1d(hidden), nn.Dropout(0.2), nn.Linear(hidden, 24)
        )
        random = torch.Generator().manual_seed(0)
        for weights in self.parameters():
            weights.data = 0.3 * torch.randn(weights.shape, generator=random)

    def forward(self, problem):
        angles = problem.channel.response(SMALL).angle().flatten(1).float()
        return self.body(angles).view(-1, 2, 2, 6).unbind(1)


class Fixed(nn.Module):
    """The same design for every drop."""

    def __init__(self, returns):
        super().__init__()
        self.returns = returns
        first = torch.randn(4, 2, 6, generator=torch.Generator().manual_seed(1)).double()
        self.phases = nn.Parameter(first[0])
        self.morph = nn.Parameter(0.4 * first[1])  # some atoms are beyond the range
        self.precoder = nn.Parameter(torch.complex(*first[2:, :, :2]))  # and this is over budget

    def forward(self, problem):
        if self.returns == "design":
            return ts.Design(self.phases, self.morph, self.precoder)
        return self.phases, self.morph


def trainee(network, **changes):
    recipe = dataclasses.replace(RECIPE, **changes)
    return ts.WarmStartTraining(recipe, in_front, network=network).trainee


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    network = Network()
    before = torch.get_rng_state()
    assert ts.train(RECIPE, folder, network=network, channel=in_front) is network
    assert torch.equal(torch.get_rng_state(), before)
    return network, folder


@pytest.mark.parametrize("returns", ["pair", "design"])
@pytest.mark.parametrize("precoding", ["full", "diagonal"])
def test_the_loss_is_the_true_rate_of_the_valid_and_of_the_rounded_design(returns, precoding):
    network = Fixed(returns)
    loss, _ = trainee(network, precoding=precoding).loss(5, CPU)
    rates = []
    for bits in (None, 2):
        channel = in_front(4, seed=1_000_000, first_drop=20)
        problem = ts.Problem(SMALL, channel, bits=bits, power_dbm=30, precoding=precoding)
        result = ts.optimize(problem, init=network, max_iterations=0)
        plain.check_result(result)
        rates.append(result.sum_rate.mean().item())
    assert -loss.item() == pytest.approx(rates[0] + 0.5 * rates[1], rel=1e-6)


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
@pytest.mark.parametrize("returns", ["pair", "design"])
def test_the_gradient_is_that_of_finite_differences(propagation, returns):
    network = Fixed(returns)
    own = trainee(network, propagation=propagation, bits=None, power_dbm=45)
    own.loss(0, CPU)[0].backward()
    for weights in network.parameters():
        if weights.grad is None:
            assert returns == "pair" and weights is network.precoder
            continue
        step = 1e-6 * weights.grad / weights.grad.norm()
        losses = []
        for change in (step, -2 * step):
            weights.data += change
            losses.append(own.loss(0, CPU)[0].item())
        weights.data += step
        assert (losses[0] - losses[1]) / 2e-6 == pytest.approx(weights.grad.norm().item(), rel=0.01)


@pytest.mark.parametrize("propagation", ["diffraction", "dipoles"])
def test_on_a_table_the_loss_has_a_gradient_and_at_the_states_is_their_rate(propagation):
    network = Fixed("pair")
    own = trainee(network, atom=TABLE, propagation=propagation)
    own.loss(0, CPU)[0].backward()
    assert (network.phases.grad != 0).all()
    channel = in_front(4, seed=1_000_000, first_drop=0)
    problem = ts.Problem(SMALL, channel, power_dbm=30, atom=TABLE, propagation=propagation)
    result = ts.optimize(problem, init=network, max_iterations=0)
    network.phases.data = result.phases[0] - 2 * torch.pi
    assert -own.loss(0, CPU)[0].item() == pytest.approx(result.sum_rate.mean().item(), rel=1e-6)


def test_a_toml_recipe_finds_its_table_beside_it(tmp_path):
    (tmp_path / "cell.csv").write_text("state,s21_mag,s21_deg\n0,0.9,0\n1,0.5,-180\n")
    (tmp_path / "recipe.toml").write_text('atom = "cell.csv"')
    recipe = ts.Recipe.load(tmp_path / "recipe.toml")
    assert recipe.bits is None and recipe.atom.s21.real.tolist() == pytest.approx([0.9, -0.5])


def test_a_folder_knows_its_table(tmp_path):
    def train(atom):
        recipe = dataclasses.replace(RECIPE, atom=atom)
        ts.train(recipe, tmp_path, network=Fixed("pair"), channel=in_front, max_epochs=0)

    train(TABLE)
    with pytest.raises(ValueError, match="holds a run with other atom;"):
        train(ts.AtomTable([0.9, -0.5j, -0.8, 0.6j]))


def test_the_checkpoint_is_the_state_dict_of_the_returned_network(trained):
    network, folder = trained
    torch.testing.assert_close(load_file(folder / "best.safetensors"), dict(network.state_dict()))
    with pytest.raises(ValueError, match="got a 'torchsim own network' checkpoint"):
        ts.WarmStart.load(folder / "best.safetensors")


def test_complex_weights_are_trained_and_the_same_call_loads_them_again(tmp_path):
    first, again = (
        ts.train(RECIPE, tmp_path, network=Fixed("design"), channel=in_front) for _ in range(2)
    )
    assert not torch.equal(first.precoder, Fixed("design").precoder)
    torch.testing.assert_close(first.state_dict(), again.state_dict(), rtol=0, atol=0)


class Crash(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            raise OSError("the power fails")


def last_weights(folder):
    return torch.load(folder / "last.ckpt")["state_dict"]


def test_a_network_with_dropout_resumes_exactly(trained, tmp_path):
    with pytest.raises(OSError, match="power fails"):
        ts.train(RECIPE, tmp_path, network=Network(), channel=in_front, callbacks=Crash())
    with torch.random.fork_rng():
        torch.manual_seed(99)
        ts.train(RECIPE, tmp_path, network=Network(), channel=in_front)
    torch.testing.assert_close(last_weights(tmp_path), last_weights(trained[1]), rtol=0, atol=0)
    assert last_weights(tmp_path)["network.body.1.num_batches_tracked"] == 12  # two passes a batch


def test_a_version_3_run_folder_resumes(trained, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "run-v3", tmp_path / "run")
    Network().load_state_dict(load_file(folder / "best.safetensors"))
    ts.train(RECIPE, folder, network=Network(), channel=in_front)
    assert json.loads((folder / "run.json").read_text())["format_version"] == 3
    resumed, unbroken = (last_weights(run)["network.body.3.weight"] for run in (folder, trained[1]))
    torch.testing.assert_close(resumed, unbroken, rtol=0, atol=1e-3)


def test_a_folder_is_refused_for_another_network_or_sampler(trained):
    with pytest.raises(ValueError, match="holds a run with other network;"):
        ts.train(RECIPE, trained[1], network=Network(hidden=6), channel=in_front)
    with pytest.raises(ValueError, match="holds a run with other channel_sha256;"):
        ts.train(RECIPE, trained[1], network=Network(), channel=ts.sample_channels)


def test_a_sampler_gets_new_drops_its_settings_and_another_seed_for_validation():
    calls = []

    def sampler(geometry, drops, users, seed, first_drop, paths):
        calls.append((drops, users, seed, first_drop, paths))
        return ts.sample_rayleigh(geometry, drops, users, seed, first_drop=first_drop, paths=paths)

    recipe = dataclasses.replace(RECIPE, scenario={"paths": 3}, seed=7)
    drops = ts.WarmStartTraining(recipe, sampler).drops
    drops.channel(0)
    drops.channel(2)
    assert calls == [(6, 2, 2_000_007, 0, 3), (4, 2, 1_000_007, 0, 3), (4, 2, 1_000_007, 8, 3)]


def test_given_drops_for_a_prior_are_never_those_of_the_validation():
    channel = ts.sample_channels(10, 2)
    drops = ts.WarmStartTraining(RECIPE, channel).drops
    assert torch.equal(drops.past(100).gain, channel.gain[:8])
    assert torch.equal(drops.validation_channel().gain, channel.gain[8:])


@pytest.mark.parametrize(
    ("sampler", "words"),
    [
        (lambda drops, seed, first_drop: in_front(drops, seed, 0), "ignores first_drop"),
        (lambda drops, seed, first_drop: in_front(drops, 0, first_drop), "ignores seed"),
        (lambda drops, **_: in_front(drops, int(torch.randint(10**9, ())), 0), "cannot resume"),
    ],
)
def test_a_sampler_that_misuses_its_seed_is_reported(tmp_path, sampler, words):
    with pytest.warns(UserWarning, match=words), torch.random.fork_rng():
        ts.train(RECIPE, tmp_path, network=Network(), channel=sampler, max_epochs=0)


class Detached(Fixed):
    def forward(self, problem):
        return self.phases.detach()


@pytest.mark.parametrize(
    ("keywords", "changes", "message"),
    [
        ({"network": lambda problem: 0}, {}, "network: expected a Module, got function"),
        ({"network": nn.Identity()}, {}, "a module with parameters"),
        ({"network": Detached("pair")}, {}, "one without a gradient"),
        ({"network": ts.GeneralWarmStart()}, {}, "give its path as the recipe's init"),
        ({}, {"init": "learned"}, "init, network: expected one of them"),
        ({}, {"hidden": 7}, "hidden, network: expected one of them"),
        ({}, {"scenario": {"k": 1}}, "scenario: unknown key 'k'"),
        ({"network": None}, {"propagation": "dipoles"}, "other models need pilots or your own"),
        ({"network": None}, {"atom": TABLE}, "atom: expected None for a warm start"),
        ({}, {"atom": TABLE, "bits": 3}, "bits: expected None with an AtomTable"),
        ({"channel": lambda drops: 0}, {}, "takes drops, seed and first_drop"),
        ({"channel": lambda **_: torch.ones(3)}, {}, "to return a Channel, got Tensor"),
        ({"channel": lambda **_: in_front(3, 0, 0)}, {}, "to return 6 drops, got 3"),
        ({"channel": "drops.npz"}, {}, "a Channel or a function that draws one, got str"),
    ],
)
def test_bad_input_is_refused_before_the_folder_is_made(tmp_path, keywords, changes, message):
    keywords = {"network": Network(), "channel": in_front} | keywords
    with pytest.raises((ValueError, TypeError), match=message):
        ts.train(dataclasses.replace(RECIPE, **changes), tmp_path / "run", **keywords)
    assert not (tmp_path / "run").exists()


def test_a_network_for_a_fixed_number_of_users_is_told_the_remedy(tmp_path):
    with pytest.raises(RuntimeError) as caught:
        ts.train(dataclasses.replace(RECIPE, users=(1, 3)), tmp_path, network=Network())
    assert "put users=2 in the recipe" in caught.value.__notes__[0]


def test_the_example_network_gains_from_its_training(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "examples" / "own_network.py"))
    rates = dict(re.findall(r"(\w[\w -]+?):? +(\d+\.\d+)", capsys.readouterr().out))
    assert float(rates["After training"]) > 1.3 * float(rates["Before the batches"])
    assert float(rates["Our network"]) > 2 * float(rates["Zero-forcing"])
