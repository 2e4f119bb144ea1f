"""`Pilots`: what is heard, what is estimated, and what is stored."""

import json
import math
from pathlib import Path

import numpy as np
import own
import plain
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchsim
from torchsim import AtomTable, Band, Channel, Dipoles, Geometry, Pilots, sample_channels

GEOMETRY = Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=1.0)
PAST = sample_channels(100, users=2, seed=1, broadside=True)
DROPS = sample_channels(24, users=2, seed=2, broadside=True)
BENT = 0.2 * torch.arange(18.0).double().square().sin().view(2, 9)
HARDWARE = {
    "ideal": {},
    "passive": {"passive": True},
    "dipoles": {"propagation": Dipoles(0.05)},
    "bits": {"bits": 2},
    "table": {"atom": AtomTable(own.uneven_s21(5)), "propagation": "dipoles"},
    "carrier": {"atom": own.dispersive_table(), "band": Band(27e9)},
}


def random_pilots(**settings):
    return Pilots(GEOMETRY, **{"slots": 3, "prior": PAST, "phases": "random"} | settings)


def error_of(estimate, true=DROPS):
    exact = true.response(GEOMETRY)
    return ((estimate.response(GEOMETRY) - exact).norm() / exact.norm()).item() ** 2


@pytest.mark.parametrize("morph", [None, BENT], ids=["flat", "bent"])
def test_each_slot_hears_the_g_of_a_plain_loop(morph):
    pilots = random_pilots(power_dbm=190, morph=morph)
    heard = pilots.measure(DROPS[:2]).detach()
    assert heard.shape == (2, 2, 3, 2)
    for drop in range(2):
        for slot, phases in enumerate(pilots.phases.numpy()):
            g = plain.cascade(GEOMETRY, DROPS, drop, phases, pilots.morph.numpy())
            assert np.allclose(heard[drop, :, slot], g, rtol=1e-5, atol=0)


@pytest.mark.parametrize("hardware", HARDWARE.values(), ids=HARDWARE)
def test_the_settings_are_valid_and_are_those_that_are_heard(hardware):
    pilots = random_pilots(power_dbm=190, **hardware)
    heard = pilots.measure(DROPS[:1]).detach()
    problem = torchsim.Problem(GEOMETRY, DROPS[[0, 0, 0]], "rsim", **hardware)
    precoder = 0.1 * torch.eye(2, dtype=torch.complex128).expand(3, 2, 2)
    design = torchsim.Design(pilots.phases, pilots.morph.expand(3, 2, 9), precoder, pilots.states)
    result = torchsim.evaluate(problem, design)
    assert result.feasible.all()
    assert torch.allclose(random_pilots(phases=pilots.phases, **hardware).phases, pilots.phases)
    for slot in range(3):
        rates = plain.rates(heard[0, :, slot].numpy(), precoder[0].numpy(), -104)
        assert np.allclose(result.rates[slot], rates, rtol=1e-4, atol=0)


@pytest.mark.parametrize("users", [1, 4])
def test_the_noise_is_white_and_falls_with_the_users_and_their_power(users):
    silence = Channel.from_matrix(torch.zeros(2000 // users, users, 9, dtype=torch.complex128))
    noise = random_pilots(power_dbm=10, noise_dbm=-80).measure(silence).detach().view(-1, 6)
    unit = noise / math.sqrt(1e-9 / users)
    assert (unit.mH @ unit / 2000 - torch.eye(6)).abs().max() < 0.08
    assert (unit.T @ unit / 2000).abs().max() < 0.1


def test_a_drops_noise_depends_on_the_seed_and_its_number_alone():
    pilots = random_pilots()
    state = torch.get_rng_state()
    heard = pilots.measure(DROPS, seed=3)
    assert torch.allclose(pilots.measure(DROPS[5:7], 3, first_drop=5), heard[5:7], atol=1e-15)
    assert torch.allclose(pilots._in_series(3, 5).measure(DROPS[5:7], 9), heard[5:7], atol=1e-15)
    assert not torch.allclose(pilots.measure(DROPS, seed=4), heard, atol=1e-15)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("method", ["least-squares", "lmmse", "sparse", "learned"])
@pytest.mark.parametrize("form", ["paths", "matrix"])
def test_many_loud_slots_give_the_channel(method, form):
    past = PAST if form == "paths" else torchsim.sample_rayleigh(GEOMETRY, 50, users=2)
    pilots = random_pilots(slots=12, power_dbm=120, prior=past)
    estimate = pilots.estimate(pilots.measure(past[:3]), method)
    assert (estimate.matrix is None) == (form == "paths")
    assert error_of(estimate, past[:3]) < 1e-4


def test_the_untrained_defaults_are_the_best_choice():
    def error(pilots, method):
        return error_of(pilots.estimate(pilots.measure(DROPS), method))

    settings = {"power_dbm": 30, "propagation": "dipoles"}
    beams = Pilots(GEOMETRY, 3, prior=PAST, **settings)
    assert error(beams, None) < error(beams, "lmmse") < min(error(beams, "least-squares"), 1)
    assert error(beams, None) < error(random_pilots(**settings), None)
    assert error(beams, None) < error(
        random_pilots(phases=beams.phases, prior=None, **settings), None
    )


def test_users_behind_and_points_are_estimated():
    behind = sample_channels(50, users=2)
    points = Channel.from_points([[0, 30, -8], [9, 30, 2]], gain=1e-4)
    for past, true in ((behind, behind[:4]), (None, points)):
        pilots = random_pilots(slots=8, power_dbm=80, prior=past)
        assert error_of(pilots(true), true) < 0.01


def test_only_a_bent_last_layer_tells_a_path_from_its_mirror_image():
    true = Channel.from_directions([[1, 1, 0], [1, -1, 0]]).scaled(1e-6)
    both_sides = true[[0] * 100]
    errors = []
    for morph in (None, BENT):
        estimate = random_pilots(slots=6, power_dbm=30, prior=both_sides, morph=morph)(true)
        exact, found = (each.response(GEOMETRY, -BENT[0]) for each in (true, estimate))
        errors.append((found - exact).norm() / exact.norm())
    assert errors[1] < 0.5 * errors[0]


def test_beams_are_designed_for_the_shape_that_they_are_sent_with():
    ahead = sample_channels(200, broadside=True, scatterers=0, user_azimuth=1.2, user_zenith=0)

    def power(phases):
        pilots = Pilots(GEOMETRY, 1, 190, prior=ahead, phases=phases, morph=BENT)
        return pilots.measure(ahead[0]).norm() ** 2

    assert power("beams") > 1.1 * power(Pilots(GEOMETRY, 1, prior=ahead).phases)


def test_single_precision_stays_single_and_the_estimate_has_a_gradient():
    pilots = random_pilots()
    estimate = pilots(DROPS[:2].to(torch.float32))
    estimate.gain.abs().sum().backward()
    assert estimate.gain.dtype == torch.complex64
    assert pilots.angles.grad.isfinite().all() and pilots.angles.grad.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"band": Band(28e9, 1e9, 3)}, "band: expected one subcarrier"),
        ({"prior": Channel.from_matrix(torch.ones(2, 3, 2, 9))}, "prior: expected one frequency"),
        ({"prior": PAST.scaled(0)}, "prior: expected drops with a channel"),
        ({"prior": PAST.scaled(math.nan)}, "prior: expected"),
        ({"morph": 9 * BENT}, "morph: expected a shape within"),
        ({"morph": BENT[0]}, r"morph: expected shape \[L=2, N=9\]"),
        ({"morph": BENT, "prior": Channel.from_matrix(torch.ones(2, 9))}, "prior: expected paths"),
        ({"slots": 0}, "slots: expected"),
        ({"power_dbm": 1000}, "power_dbm: expected"),
        ({"method": "omp"}, "method: expected"),
        ({"phases": "dft"}, "phases: expected"),
        ({"phases": torch.zeros(2, 2, 9)}, r"phases: expected shape \[T=3, L=2, N=9\]"),
        ({"propagation": torchsim.Wires()}, "propagation: expected a model with a gradient"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        random_pilots(**settings)


def test_bad_measurements_are_refused():
    pilots = random_pilots()
    for heard in (torch.ones(1, 2, 4, 2), torch.full((2, 3, 2), math.nan)):
        with pytest.raises(ValueError, match="heard: expected"):
            pilots.estimate(heard)


@pytest.mark.parametrize("hardware", HARDWARE.values(), ids=HARDWARE)
def test_saved_pilots_estimate_the_same(hardware, tmp_path):
    pilots = random_pilots(last_slot=True, morph=BENT, **hardware)
    for weights in pilots.parameters():
        weights.data += 0.1
    pilots.save(tmp_path / "p.safetensors")
    loaded = Pilots.load(tmp_path / "p.safetensors")
    assert loaded.last_slot and torch.equal(loaded(DROPS[:2]).gain, pilots(DROPS[:2]).gain)
    assert loaded._fingerprint() == pilots._fingerprint()
    assert loaded.replace(power_dbm=0)._fingerprint() != pilots._fingerprint()
    with pytest.raises(FileExistsError):
        pilots.save(tmp_path / "p.safetensors")


def test_your_own_atom_must_be_given_again(tmp_path):
    path = tmp_path / "p.safetensors"
    pilots = random_pilots(atom=own.Lossy())
    pilots.save(path)
    with pytest.raises(ValueError, match="atom: expected your own 'Lossy'"):
        Pilots.load(path)
    assert torch.equal(Pilots.load(path, atom=own.Lossy()).measure(DROPS), pilots.measure(DROPS))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tensors, entries: entries.update(format_version="2"), "newer torchsim"),
        (lambda tensors, entries: entries.update(settings="[]"), "damaged"),
        (lambda tensors, entries: entries.update(settings=json.dumps({"atom": 1})), "damaged"),
        (lambda tensors, entries: tensors.pop("prior.chance"), "damaged"),
        (lambda tensors, entries: tensors["prior.chance"].neg_(), "damaged"),
        (lambda tensors, entries: tensors["angles"].fill_(math.nan), "damaged"),
        (lambda tensors, entries: tensors["directions"].zero_(), "damaged"),
    ],
)
def test_a_damaged_checkpoint_is_refused(change, message, tmp_path):
    random_pilots().save(tmp_path / "whole.safetensors")
    tensors = load_file(tmp_path / "whole.safetensors")
    with safe_open(tmp_path / "whole.safetensors", "pt") as file:
        entries = file.metadata()
    change(tensors, entries)
    save_file(tensors, tmp_path / "p.safetensors", entries)
    with pytest.raises(ValueError, match=message):
        Pilots.load(tmp_path / "p.safetensors")


def test_a_warm_start_is_no_pilots():
    with pytest.raises(ValueError, match="expected a torchsim pilots checkpoint"):
        Pilots.load(Path(__file__).parents[2] / "checkpoints" / "general.safetensors")
