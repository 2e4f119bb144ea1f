"""Valid designs near the points in hand, which may be between levels or past a limit."""

from collections.abc import Iterator

from torchsim.model._rates import sinr_of
from torchsim.model.atoms._phases import quantize
from torchsim.model.diffraction._gaps import build_gaps, passive_divisor, strongest_input, unit_rows
from torchsim.problem._duality import shares_meeting
from torchsim.problem._problem import Problem
from torchsim.solvers.fast._fairness import just_enough_power
from torchsim.solvers.fast._race import Rows
from torchsim.solvers.fast._stages import Stage
from torchsim.solvers.fast._state import Engine, State, split


def set_divisors(problem: Problem, state: State) -> None:
    """The exact passive divisors of the shapes in `state`."""
    if problem.passive:
        heights = problem.limits.heights(split(problem, state.x)[2].double())
        for layer, gap in enumerate(build_gaps(problem.geometry, heights, False)):
            state.divisors[:, layer] = passive_divisor(gap, strongest_input(gap)).flatten()


def _copied(state: State) -> State:
    """A copy of all that an evaluation with a fixed shape changes."""
    return state._replace(x=state.x.clone(), sinr=state.sinr.clone(), value=state.value.clone())


def valid_points(
    problem: Problem, engine: Engine, rows: Rows, stage: Stage, shape_is_exact: bool
) -> Iterator[State]:
    """Scored states that meet every limit but perhaps the minimum rates."""
    state = rows.state
    if not shape_is_exact or (problem.bits is not None and not stage.rounded):
        state = _copied(state)
        _, phases, heights = split(problem, state.x)
        phases.copy_(quantize(phases, problem.bits))
        if not shape_is_exact:
            heights.copy_(problem.limits.shrunk(heights))
            set_divisors(problem, state)
        engine.gradient(state, False)
    yield state
    if problem._objective._saves_power:
        state = _copied(state)
        just_enough_power(problem, state)
    elif problem.min_rate is not None and not stage.final and "precoder" not in problem.shared:
        # The penalty lets users fall short on the way; a little more power often mends that.
        state = _copied(state)
        amplitudes = split(problem, state.x)[0]
        share, least = unit_rows(amplitudes.double()), sinr_of(rows.demands.thresholds)
        amplitudes.copy_(shares_meeting(lambda _: state.sinr, share, least, rounds=1))
    else:
        return
    engine.gradient(state, False)
    yield state
