"""The one place that looks at what kind of problem this is, and chooses the solver's parts."""

from dataclasses import dataclass

from torchsim.model.diffraction._model import kernel_covers, kernel_is_faster
from torchsim.problem._problem import Problem
from torchsim.problem.objectives._objective import reads_precoder
from torchsim.solvers.fast._chains import AutogradChain, Chain, SinrChain
from torchsim.solvers.fast._free_beams import SharedBeams, SteeredBeams
from torchsim.solvers.fast._merit import Merit, RateSum, RecognisedSum, ScaledScore, SoftMinimum
from torchsim.solvers.fast._precoding import (
    ByDuality,
    ClosedForm,
    Diagonal,
    NoPrecoder,
    Power,
    Precoding,
)


@dataclass(frozen=True)
class Route:
    """How the fast solver treats one problem.

    Attributes:
        precoding: From the variables to the precoder.
        merit: From the link to a smooth value.
        chain: From that value back to G and the variables.
        compiled: Whether CPU kernels are used where there are any.
        has_plain_sinr: The merit is a formula in the SINRs of one subcarrier, which themselves
            follow from G and K shares.
        is_papers_system: That holds for the paper's model and atoms, so steps are quick.
        fused: One kernel takes whole iterations.
    """

    precoding: Precoding
    merit: Merit
    chain: Chain
    compiled: bool
    has_plain_sinr: bool
    is_papers_system: bool
    fused: bool


def choose_route(problem: Problem, backend: str = "auto") -> Route:
    """`backend` is that of `FastSolver`."""
    compiled = backend != "torch" and problem.stack.can_use_kernels
    power = _power(problem)
    merit = _merit(problem, power)
    precoding = _precoding_kind(problem)(problem, power)

    chain: Chain = AutogradChain(problem, precoding, merit)
    has_plain_sinr = False
    if _sinrs_tell_all(problem):
        chain = SinrChain(problem, precoding, merit, compiled)
        has_plain_sinr = not merit.reads_score and problem.stack.subcarriers == 1

    is_papers_system = (
        has_plain_sinr
        and "precoder" not in problem.shared
        and problem.stack.hardware.is_papers
        and kernel_covers(problem.limits, problem.channel)
    )
    wants_kernel = backend == "numba" or kernel_is_faster(problem.limits, problem.channel)
    fused = is_papers_system and compiled and wants_kernel and not problem.shared
    return Route(precoding, merit, chain, compiled, has_plain_sinr, is_papers_system, fused)


def _needs_free_beams(problem: Problem) -> bool:
    """Duality and closed forms know nothing of other limits on the link, or of other drops."""
    shares_beams = "precoder" in problem.shared and problem.precoding == "full"
    return shares_beams or bool(problem.constraints.limits)


def _sinrs_tell_all(problem: Problem) -> bool:
    """Whether K shares give the SINRs, and the value depends only on those and the power."""
    limits_other_rates = problem.limited_objective is not None
    return problem.criterion.structure.by_duality and not (
        _needs_free_beams(problem) or limits_other_rates
    )


def _power(problem: Problem) -> Power:
    structure = problem.criterion.structure
    only_rates_bind = not problem.constraints.limits and problem.stack.subcarriers == 1
    if structure.saves_power and only_rates_bind:
        return Power.LEAST
    if structure.chooses_power or problem.constraints.caps_power:
        return Power.STEPPED
    return Power.WHOLE_BUDGET


def _merit(problem: Problem, power: Power) -> Merit:
    structure = problem.criterion.structure
    if problem.power_sum is not None and problem.limited_objective is None:
        return RecognisedSum(problem, problem.power_sum)
    if structure.exponent is None or (structure.saves_power and power is not Power.LEAST):
        return ScaledScore(problem)
    if not structure.is_minimum:
        return RateSum(problem, structure.exponent)
    one_power_for_group = power is Power.LEAST and "precoder" in problem.shared
    pool = problem.drops_per_group if one_power_for_group else 1
    return SoftMinimum(problem, structure.exponent, pool)


def _precoding_kind(problem: Problem) -> type[Precoding]:
    if problem.precoding == "diagonal":
        return Diagonal
    if "precoder" in problem.shared:
        return SharedBeams
    if _sinrs_tell_all(problem):
        return ByDuality
    if problem.is_constrained:
        return SteeredBeams
    link = problem.downlink.typical_link(1)
    if problem.criterion.best_precoder(link) is not None:
        return ClosedForm
    return SteeredBeams if reads_precoder(problem.criterion, link) else NoPrecoder
