import json
import math
import warnings
from pathlib import Path

import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import save_file

import torchsim as ts
from torchsim.warmstart import _origin
from torchsim.warmstart._shipped import shipped_checkpoint, shipped_digest

ROOT = Path(__file__).parents[2]
SMALL = ts.Geometry(layers=3, atoms=(3, 3), antennas=3, gaps=0.7)
ARCHITECTURES = ["rsim", "dsim", "hsim", "sfim"]
FIXTURE = Path(__file__).parent / "fixtures" / "warm-start-v2.safetensors"


def paper(architecture="sfim", drops=16, users=4, **options):
    channel = ts.sample_channels(drops, users, seed=11)
    return ts.Problem(ts.Geometry(), channel, architecture, **options)


def start(problem, init="learned"):
    return ts.optimize(problem, init=init, max_iterations=0)


@given(
    st.integers(0, 1000),
    st.sampled_from(ARCHITECTURES),
    st.sampled_from([None, 1, 3]),
    st.sampled_from(
        [
            SMALL,
            SMALL.replace(max_step=0.1),
            SMALL.replace(atom_spacing=0.2),
            SMALL.replace(layers=1),
        ]
    ),
    st.sampled_from(["paths", "matrix", "points"]),
    st.booleans(),
)
def test_any_weights_give_a_valid_design(seed, architecture, bits, geometry, form, passive):
    network = ts.GeneralWarmStart(steps=4, shape_steps=seed % 6)
    random = torch.Generator().manual_seed(seed)
    for parameter in network.parameters():
        parameter.data += torch.randn(parameter.shape, generator=random)
    channel = ts.sample_channels(2, 3, seed)
    if form == "matrix":
        channel = ts.Channel.from_matrix(channel.response(geometry))
    elif form == "points":
        channel = ts.Channel.from_points([[0, 9, 0], [3, 7, 1]], gain=1e-5)
    problem = ts.Problem(geometry, channel, architecture, bits, passive=passive)
    result = ts.evaluate(problem, network(problem))
    assert result.feasible.all() and (result.sum_rate > 0).all()
    # The network's own view of its design is the true one, so its precoder fits.
    origin = network._origin(problem, _origin.usual_regime(problem))
    phases, morph, g, _ = network._refined(problem, origin)
    true = ts.cascaded_channel(geometry, problem.scaled_channel, phases, morph, passive=passive)
    assert (g - true).abs().max() <= 1e-4 * true.abs().max()


@pytest.mark.parametrize("architecture", ["dsim", "sfim"])
def test_the_pilots_origin_starts_higher_than_the_flat_stack(architecture):
    geometry = ts.Geometry(layers=4, atoms=(4, 4), antennas=4, gaps=1.0)
    problem = ts.Problem(geometry, ts.sample_channels(8, seed=11), architecture)
    network, flat = ts.GeneralWarmStart(), torch.zeros(4, 16, dtype=torch.float64)
    from_flat = ts.evaluate(problem, network._from(problem, _origin.Origin(flat, flat)))
    assert start(problem, network).sum_rate.mean() > 1.15 * from_flat.sum_rate.mean()


def test_a_drop_depends_on_no_other_drop_and_on_no_earlier_call():
    gains = torch.tensor([[5.0], [0.2], [1.0], [0.2]], dtype=torch.float64)
    problem = ts.Problem(SMALL, ts.sample_channels(4, 2).scaled(gains))
    assert len(_origin.regimes(problem)) == 3
    together = start(problem)
    plain.check_result(together)
    _origin.pilot_origin.cache_clear()
    alone = torch.cat([start(problem[drop]).rates for drop in (3, 2, 1, 0)]).flip(0)
    torch.testing.assert_close(alone, together.rates, atol=1e-2, rtol=0)


@pytest.mark.parametrize("architecture", ["rsim", "sfim"])
def test_the_order_and_phase_of_the_users_do_not_matter(architecture):
    problem, order = paper(architecture, 5), [2, 0, 3, 1]
    turned = problem.channel.scaled(torch.tensor([1j, -1, 1, 0.6 + 0.8j], dtype=torch.complex128))
    parts = (part[:, order] for part in (turned.gain, turned.azimuth, turned.zenith))
    shuffled = problem.replace(channel=ts.Channel.from_paths(*parts))
    apart = (start(shuffled).rates - start(problem).rates[:, order]).abs().amax(1)
    assert apart.median() < 1e-2  # rounding errors can lead a drop to another optimum


# The rates of the networks for this one geometry that release 0.1 shipped.
@pytest.mark.parametrize(
    ("options", "floor"),
    [
        ({"architecture": "rsim"}, 6.80),
        ({"architecture": "dsim"}, 10.11),
        ({"architecture": "hsim"}, 9.23),
        ({"architecture": "sfim"}, 17.56),
        ({"passive": True}, 6.93),
        ({"bits": 2}, 14.67),
    ],
)
def test_the_default_geometry_starts_no_lower_than_with_a_network_of_its_own(options, floor):
    assert start(paper(**options)).sum_rate.mean() >= floor


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_another_geometry_starts_near_the_solvers_rate(architecture):
    geometry = ts.Geometry(layers=3, atoms=(5, 4), antennas=4, gaps=1.2, morph_range=0.4)
    problem = ts.Problem(geometry, ts.sample_channels(6, 3, seed=11), architecture, power_dbm=30)
    solved = ts.optimize(problem, init="zf").sum_rate.mean()
    assert start(problem).sum_rate.mean() > 0.85 * solved


def test_training_beats_the_control_and_minimum_rates_hold_without_a_solver():
    network = ts.WarmStart.load(shipped_checkpoint())
    for problem in (paper(drops=48, bits=2), paper(drops=48, min_rate=1.0)):
        trained, control = start(problem), start(problem, network.untrained())
        assert trained.sum_rate.mean() > 1.005 * control.sum_rate.mean()
        assert trained.feasible.double().mean() >= 0.9


def test_auto_keeps_the_better_start_of_each_drop(monkeypatch):
    problem = paper(drops=2)
    good, flat = start(problem), start(problem, "zf")
    spoiled = ts.Design(
        good.phases, good.morph, good.precoder * torch.tensor([1, 0])[:, None, None]
    )
    monkeypatch.setattr(ts.GeneralWarmStart, "forward", lambda *_: spoiled)
    want = torch.stack([good.sum_rate[0], flat.sum_rate[1]])
    torch.testing.assert_close(start(problem, "auto").sum_rate, want)


def test_the_fast_solver_ends_as_high_from_the_brief_start_that_auto_gives_it():
    problem = paper(drops=8)
    brief, whole = ts.optimize(problem), ts.optimize(problem, init="learned")
    assert brief.history[:, 0].mean() < 0.99 * whole.history[:, 0].mean()
    assert brief.sum_rate.mean() > 0.985 * whole.sum_rate.mean()


@pytest.mark.parametrize("options", [{"max_iterations": 1}, {"hold": "phases"}])
def test_auto_is_the_whole_start_where_the_solver_cannot_make_up_for_a_brief_one(options):
    problem = paper(drops=2)
    torch.testing.assert_close(
        ts.optimize(problem, **options).history[:, 0], start(problem).sum_rate
    )


def test_the_general_network_serves_diagonal_precoding():
    problem = paper(drops=8, precoding="diagonal")
    learned = start(problem)
    plain.check_result(learned)
    assert learned.feasible.all()
    assert learned.sum_rate.mean() > 0.6 * ts.optimize(problem, init="zf").sum_rate.mean()


def test_only_the_papers_model_has_a_shipped_checkpoint():
    assert len(shipped_digest(paper(drops=1))) == 64
    assert shipped_digest(paper(drops=1, propagation="dipoles")) is None


@pytest.mark.parametrize("network", [ts.GeneralWarmStart(steps=2), ts.WarmStart(SMALL, steps=2)])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"atom": ts.AtomTable([0.9, 0.8j, -0.7])}, "an atom"),
        ({"band": ts.Band(28e9, 1e9, 3)}, "a band"),
        ({"probes": ts.sample_channels(1, 1, seed=5), "max_probe_dbm": 0}, "probe levels"),
    ],
)
def test_beyond_the_paper_a_network_refuses_and_optimize_carries_its_design_over(
    network, options, words
):
    problem = ts.Problem(SMALL, ts.sample_channels(2, 2), **options)
    with pytest.raises(ValueError, match=f"got {words}; use optimize"):
        network(problem)
    assert ts.optimize(problem, init=network, max_iterations=0).feasible.all()


@pytest.mark.parametrize(
    "options",
    [
        {"atom": ts.AtomTable(torch.exp(1j * torch.arange(32) * math.pi / 16))},
        {"band": ts.Band(28e9, 1e6, 3)},
    ],
)
def test_nearly_ideal_hardware_keeps_nearly_the_rate_of_the_start(options):
    problem = paper("rsim", drops=4)
    assert start(problem.replace(**options)).sum_rate.mean() > 0.95 * start(problem).sum_rate.mean()


def test_a_geometry_far_outside_the_range_is_named():
    far = ts.Problem(ts.Geometry(layers=2, atoms=(20, 20), gaps=12), ts.sample_channels(1), "rsim")
    with pytest.warns(UserWarning, match="atoms a side 20, trained on 4 to 10; gap 12"):
        assert start(far).sum_rate > start(far, "zf").sum_rate
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "far outside" in start(far, "auto").remarks[0]
        assert start(paper(drops=1)).remarks == ()


def test_the_shipped_checkpoint_comes_from_its_recipe():
    starts = [path for path in (ROOT / "train").glob("*.toml") if not ts.Recipe.load(path).pilots]
    assert [path.stem for path in starts] == [shipped_checkpoint().stem]
    recipe = ts.Recipe.load(ROOT / "train" / "general.toml")
    assert ts.WarmStart.load(shipped_checkpoint()).metadata["recipe"] == recipe.record()


def test_a_version_2_checkpoint_gives_the_rates_it_gave_and_is_saved_whole(tmp_path):
    ts.WarmStart.load(FIXTURE).save(tmp_path / "copy.safetensors")
    model = ts.GeneralWarmStart.load(tmp_path / "copy.safetensors")
    problem = ts.WarmStartTraining(ts.Recipe(SMALL, users=2, validation_drops=8)).drops.validation()
    stored = model.metadata["validation"]["sum_rate"]
    assert start(problem, model).sum_rate.mean().item() == pytest.approx(stored, rel=1e-3)


@pytest.mark.parametrize(
    ("metadata", "weights", "message"),
    [
        ({"origins": "[{}]"}, {}, "damaged"),
        ({"network": json.dumps({"hidden": 3})}, {}, "damaged"),
        ({"network": json.dumps({"steps": 10**9})}, {}, "steps: expected"),
        ({}, {"origins.0.morph": torch.zeros(2, 2)}, "not of its geometry's size"),
        ({}, {"origins.0.phases": torch.full((3, 9), math.nan)}, "expected finite numbers"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error(tmp_path, metadata, weights, message):
    with safe_open(FIXTURE, "pt") as file:
        names = file.keys()
        tensors = {name: file.get_tensor(name) for name in names}
        save_file(tensors | weights, tmp_path / "bad.safetensors", file.metadata() | metadata)
    with pytest.raises(ValueError, match=message):
        ts.WarmStart.load(tmp_path / "bad.safetensors")


def test_a_stored_origin_beyond_the_limits_still_gives_a_valid_design():
    model = ts.WarmStart.load(FIXTURE)
    model._stored[0].origin.morph.mul_(9)
    problem = ts.Problem(SMALL, ts.sample_channels(2, 2))
    assert ts.evaluate(problem, model(problem)).feasible.all()


def test_the_network_follows_the_problems_device_whatever_the_default_is():
    model = ts.GeneralWarmStart(steps=2)
    problem = ts.Problem(SMALL, ts.sample_channels(2, 2), bits=2, min_rate="zf")
    assert ts.optimize(problem, init=model, device="meta", max_iterations=0).phases.is_meta
    regime = _origin.Regime(2, 25.0)
    with torch.device("meta"):
        found = _origin.pilot_origin.__wrapped__(problem.limits, False, regime)
    assert torch.equal(found.morph, _origin.pilot_origin(problem.limits, False, regime).morph)


@pytest.mark.parametrize("options", [{}, {"min_rate": "zf"}, {"objective": "max-min"}])
def test_a_single_drops_result_and_problem_can_be_used_with_autograd(options):
    problem = ts.Problem(SMALL, ts.sample_channels(1, 2), **options)
    result = ts.optimize(problem)
    kept = [*vars(result).values(), *vars(problem).values(), *result.design.parts]
    assert not any(part.is_inference() for part in kept if isinstance(part, torch.Tensor))
