"""Whether a problem is solved directly, or from the design for a simpler one."""

import dataclasses

from torch import Tensor

from torchsim.model._design import Design
from torchsim.model.atoms._strong_rows import only_rows, strong_rows
from torchsim.model.atoms._table import AtomTable
from torchsim.problem._buildable import fitted, made_buildable
from torchsim.problem._hold import HOLDABLE, holds_stack
from torchsim.problem._problem import (
    Problem,
    changed_problem,
    with_subcarriers,
    without_link_limits,
)
from torchsim.problem._score import score
from torchsim.solvers._protocol import Outcome, Run
from torchsim.solvers._ranking import Scored, keep_better
from torchsim.solvers.fast._route import choose_route
from torchsim.solvers.fast._run import drive, hides_from_probes
from torchsim.solvers.fast._settings import FastSettings
from torchsim.solvers.plans._settings import Pace

_DESIGN_SUBCARRIERS = 16  # a stack's response changes slowly over the band
_LARGE_PASSIVE_LAYER = 64  # atoms; with 49, a direct search still ends higher


def solve(settings: FastSettings, problem: Problem, start: Design, run: Run) -> Outcome:
    stack_is_free = not holds_stack(run.hold)
    if stack_is_free and problem.stack.has_wide_band:
        return _from_few_subcarriers(settings, problem, start, run)
    if "phases" not in run.hold and isinstance(problem.atom, AtomTable):
        rows = strong_rows(problem.atom, problem.band)
        if len(rows) < len(problem.atom):
            return _from_strong_rows(settings, problem, rows, start, run)
    if "morph" not in run.hold and _has_large_passive_gaps(problem):
        return _from_outer_layers(settings, problem, start, run)
    relative = _plain_relative(problem)
    if relative is not None and _is_worth_solving(settings, relative, problem, run):
        return _from_simpler(settings, problem, relative, start, run, then_hold=run.hold)
    return drive(settings, problem, start, run)


def _from_few_subcarriers(
    settings: FastSettings, problem: Problem, start: Design, run: Run
) -> Outcome:
    """Design the stack on a few subcarriers, and then solve only the precoders on all."""
    few = with_subcarriers(problem, _DESIGN_SUBCARRIERS)
    return _from_simpler(settings, problem, few, start, run, then_hold=HOLDABLE)


def _from_strong_rows(
    settings: FastSettings, problem: Problem, rows: Tensor, start: Design, run: Run
) -> Outcome:
    """Design with these rows of the table, and then let single atoms take any other."""
    assert isinstance(problem.atom, AtomTable)
    fewer = changed_problem(problem, atom=only_rows(problem.atom, rows))
    half_run = _half_of(run)
    design = solve(settings, fewer, made_buildable(fewer, start), half_run).design
    assert design.states is not None
    design = dataclasses.replace(design, states=rows.to(problem.device)[design.states])
    return improved(settings, problem, design, half_run, Pace.POLISHING).outcome


def _from_outer_layers(
    settings: FastSettings, problem: Problem, start: Design, run: Run
) -> Outcome:
    """Design the stack as an HSIM, and then let all layers bend a little."""
    stiffer = problem.replace(architecture="hsim")
    half_run = _half_of(run)
    design = solve(settings, stiffer, made_buildable(stiffer, start), half_run).design
    return improved(settings, problem, design, half_run, Pace.GENTLE).outcome


def _plain_relative(problem: Problem) -> Problem | None:
    """An easier problem whose design is a good start for this one, if there is any."""
    structure = problem.criterion.structure
    if structure.near_sum_rate or structure.above_sum_rate:
        return without_link_limits(problem, objective="sum-rate")
    if structure.by_duality and problem.constraints.limits:
        return without_link_limits(problem)
    if _may_need_nulls(problem):
        return problem.replace(max_probe_dbm=None)
    return None


def _is_worth_solving(
    settings: FastSettings, relative: Problem, problem: Problem, run: Run
) -> bool:
    if problem.criterion.structure.above_sum_rate:  # then it must not end under that either
        return True
    if holds_stack(run.hold):
        return False
    is_quick = choose_route(relative, settings.backend).fused
    # Only a problem of the rates alone has a kernel that can anneal the atoms' states.
    return is_quick or problem.stack.is_discrete or _may_need_nulls(problem)


def _has_large_passive_gaps(problem: Problem) -> bool:
    """Whether bending the inner layers too would cost a search more than it gains.

    A large gap has many nearly equal singular values. The steps follow only a few of them, and any
    other that a step raises lowers the whole passive gap.
    """
    geometry = problem.geometry
    bends_inside = problem.architecture == "sfim" and geometry.layers > 2
    return problem.passive and bends_inside and geometry.atoms_per_layer >= _LARGE_PASSIVE_LAYER


def _may_need_nulls(problem: Problem) -> bool:
    """Whether the stack may have to keep signal from probes, as the antennas are too few."""
    too_few = problem.geometry.antennas < problem.users + problem.probe_count
    return hides_from_probes(problem) and (too_few or problem.precoding == "diagonal")


def _from_simpler(
    settings: FastSettings,
    problem: Problem,
    simpler: Problem,
    start: Design,
    run: Run,
    then_hold: tuple[str, ...],
) -> Outcome:
    """Solve `simpler`, and refine its design for `problem` with the parts `then_hold` held."""
    half_run = _half_of(run)
    first = solve(settings, simpler, fitted(simpler, start, start=True), half_run)
    better_start = fitted(problem, first.design, start=True)
    second_run = dataclasses.replace(half_run, hold=then_hold)
    return improved(settings, problem, better_start, second_run, Pace.REFINING).outcome


def _half_of(run: Run) -> Run:
    """For one of two runs that share the progress bar."""
    return dataclasses.replace(run, advance=lambda drops: run.advance(drops / 2))


def improved(
    settings: FastSettings, problem: Problem, design: Design, run: Run, pace: Pace
) -> Scored:
    """A run from the finished `design` for a similar problem."""
    refined = drive(settings, problem, design, dataclasses.replace(run, warm=True), pace)
    # The solver's float32 must not cost what that design already has.
    unrefined = dataclasses.replace(refined, design=design, history=refined.history[:, :1])
    old = Scored(unrefined, score(problem, design))
    new = Scored(refined, score(problem, refined.design))
    return keep_better(problem, old, new)
