"""The choice among trials, and which drops get the wide search."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from solver_parts import begun, view

import torchsim as ts
from benchmarks.quality import problems
from torchsim.solvers.driver._stages import within
from torchsim.solvers.driver._state import State
from torchsim.solvers.driver._trials import Trial, begin_stack, trial_shapes
from torchsim.solvers.fast._fused_engine import FusedEngine
from torchsim.solvers.plans._plan import plan
from torchsim.solvers.plans._settings import PlanSettings

SMALL = ts.Geometry(layers=3, atoms=(4, 3), antennas=3, gaps=0.7)
SCORES = st.sampled_from([None, float("nan"), -1.0, 0.0, 2.0, 2.5])  # None: the row is gone


@given(st.lists(st.lists(SCORES, min_size=3, max_size=3), min_size=2, max_size=5))
def test_places_match_a_sort_of_each_drops_own_rows(table):
    rows = [(t, d, s) for t, line in enumerate(table) for d, s in enumerate(line) if s is not None]
    trial, drop, score = torch.tensor(rows, dtype=torch.float64).reshape(-1, 3).T
    state = State._make([drop.long()] * len(State._fields))._replace(trial=trial.long())
    place, behind = state.ranking(score, len(table), 3)
    for index, (own_trial, own_drop, own) in enumerate(rows):
        rivals = sorted((np.inf if np.isnan(s) else -s, t) for t, d, s in rows if d == own_drop)
        assert [t for _, t in rivals][place[index]] == own_trial
        assert np.isnan(own) or behind[index] == -rivals[0][0] - own


@pytest.mark.parametrize("architecture", ["dsim", "hsim", "sfim"])
@pytest.mark.parametrize("max_step", [None, 0.1])
def test_trials_begin_from_valid_shapes(architecture, max_step):
    problem = ts.Problem(SMALL.replace(max_step=max_step), ts.sample_channels(1), architecture)
    trials = [
        Trial(shape, depth=depth)
        for shape in range(len(trial_shapes(problem.stack)))
        for depth in (1, 0.6)
    ]
    engine, state = begun(problem)
    x = state.x.repeat(len(trials), 1, 1)
    for trial, point in zip(trials, x.split(1), strict=True):
        begin_stack(engine.goal.layers, point, trial, np.random.default_rng(0))
    heights = view(engine, x, "morph")
    assert problem.limits.violation(heights).max() < 1e-6
    assert len(heights.unique(dim=0)) > len(trials) / 2


def test_turning_whole_layers_leaves_the_rates():
    problem = ts.Problem(SMALL, ts.sample_channels(2), power_dbm=40)
    engine, state = begun(problem, "fused")
    engine.gradient(state)
    x, sinr, turned = state.x.clone(), state.measures.clone(), Trial(phases="turned")
    begin_stack(engine.goal.layers, state.x, turned, np.random.default_rng(0))
    engine.gradient(state)
    assert (state.x - x).abs().max() > 1
    torch.testing.assert_close(state.measures, sinr, rtol=1e-3, atol=0)


def test_only_a_doubtful_start_gets_the_wide_search(monkeypatch):
    problem = ts.Problem(ts.Geometry(), ts.sample_channels(2, seed=3))
    good = ts.optimize(problem, init="zf")
    poor = ts.optimize(problem, init="zf", max_iterations=0)
    parts = zip(good.design.parts, poor.design.parts, strict=True)
    mixed = ts.Design(*(torch.cat([first[:1], second[1:]]) for first, second in parts))
    work, adam = torch.zeros(2), FusedEngine.adam

    def counted(engine, state, *arguments):
        work.add_(state.drop.bincount(minlength=2))
        adam(engine, state, *arguments)

    monkeypatch.setattr(FusedEngine, "adam", counted)
    result = ts.optimize(problem, init=mixed)
    assert 3 * work[0] < work[1]
    assert (result.sum_rate > 0.95 * good.sum_rate).all()
    alone = ts.optimize(problem[0], init=mixed[0])
    assert torch.equal(alone.phases, result.phases[:1])
    assert alone.iterations == result.iterations[0]


def planned(problem, warm, **settings):
    return plan(PlanSettings([problem.stack], warm=warm, has_search_kernel=True, **settings))


@given(st.integers(1, 200), st.booleans(), st.sampled_from([None, 1, 3]), st.floats(0.01, 20))
def test_every_plan_keeps_to_the_limit_and_begins_with_the_start(limit, warm, bits, effort):
    problem = ts.Problem(SMALL, ts.sample_channels(1), bits=bits)
    stages = within(planned(problem, warm, effort=effort), limit)
    assert sum(count for _, count in stages) == limit
    first = stages[0][0].trials[0]
    assert (first.shape, first.phases, first.own, first.depth) == ("kept", "kept", "kept", 1)


@pytest.mark.parametrize(("kind", "long_run"), [(1, 17.59), (2, 4.01), (3, 12.69), (4, 7.71)])
def test_a_default_solve_is_near_a_long_run_without_races(kind, long_run):
    """The long runs are of plain Adam and L-BFGS, with four times the steps and four restarts."""
    problem = problems.build(list(problems.cases("tuning").values())[kind])
    assert ts.optimize(problem, init="zf").sum_rate.mean() > 0.96 * long_run


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("bits", [None, 2])
def test_no_trial_or_step_changes_a_held_part(warm, bits):
    problem = ts.Problem(SMALL, ts.sample_channels(1), bits=bits)
    for stage in planned(problem, warm, hold=("morph",)):
        assert not stage.shaping and all(t.shape == "kept" and t.depth == 1 for t in stage.trials)
    for stage in planned(problem, warm, hold=("phases",)):
        assert not (stage.step_sizes.phases or stage.rounded)
        assert all(trial.phases == "kept" for trial in stage.trials)


@pytest.mark.parametrize("passive", [False, True])
def test_copies_of_a_drop_that_share_a_stack_reach_the_drops_own_rate(passive):
    channel = ts.sample_channels(8, seed=0)
    alone = ts.Problem(ts.Geometry(4, (4, 4)), channel, passive=passive)
    twice = channel[[drop // 2 for drop in range(16)]]
    pairs = alone.replace(channel=twice, shared=("morph", "phases"), group_size=2)
    own, shared = (ts.optimize(each, init="zf").sum_rate.mean() for each in (alone, pairs))
    assert shared > 0.999 * own
