"""What every solver, and `evaluate`, returns."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor

from torchsim._support._files import PathLike
from torchsim._support._text import aligned
from torchsim.model._band import DEFAULT_FREQUENCY_HZ
from torchsim.model._design import Design
from torchsim.model.channels._channel import Channel
from torchsim.problem._problem import Problem
from torchsim.problem._record import record_of
from torchsim.problem._saving import save_record
from torchsim.problem._score import qos_shortfall, transmit_dbm

_DROPS_SHOWN = 8
_USERS_SHOWN = 8
_SERVED_RATE = 0.01


class Status(StrEnum):
    """How one drop ended. Each status is equal to its string.

    Attributes:
        CONVERGED: `"converged"`. The solver's tolerance was met, at a local optimum at best.
        ITERATION_LIMIT: `"iteration limit"`. The solver stopped before its tolerance was met.
        QOS_NOT_MET: `"QoS not met"`. No design with all minimum rates was found, though one may
            exist. The design is the closest one found, and it meets all other limits.
        INTERRUPTED: `"interrupted"`. Ctrl-C stopped the run.
        STALLED: `"stalled"`. A step of the paper's algorithm failed or was rejected, and the other
            steps made no progress.
        EVALUATED: `"evaluated"`. From `evaluate`: the design meets all limits.
        INVALID: `"invalid design"`. From `evaluate`: the design breaks a hardware or power limit.
    """

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    QOS_NOT_MET = "QoS not met"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    EVALUATED = "evaluated"
    INVALID = "invalid design"


def _users_behind(channel: Channel) -> int:
    if channel.azimuth is None or channel.zenith is None:
        return 0
    strongest = channel.values.abs().argmax(2, keepdim=True)
    return int(((channel.azimuth.sin() * channel.zenith.sin()).gather(2, strongest) > 0).sum())


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Designs and their scores, computed in float64. Printing it gives a short table.

    Attributes:
        problem: What was solved.
        design: The best design of each drop.
        rates: [B, K] bit/s/Hz.
        feasible: [B], whether every constraint holds, to 1e-6 (phases: to 1e-5).
        status: One `Status` per drop.
        iterations: [B], the solver's iterations.
        history: [B, T + 1], the objective of the best valid design so far; column 0 is the start.
            It is the sum rate without the weights, the lowest rate / weight, the power in dBm, or
            the value of your function. It can get worse while the solver works towards the minimum
            rates, the weighted sum or the mean of a group.
        power_gain: [B], the power that leaves the stack divided by ‖W‖². Above 1 is not physical.
        failures: [B], the number of subproblems that failed or were inaccurate.
        seconds: Wall time for all drops.
        solver: The name of the solver.
        init: The name of the start.
        hold: The parts of the start that were kept.
        stages: The name and the first iteration of each of the solver's stages.
        remarks: What happened to the start; `notes` includes them.
    """

    problem: Problem
    design: Design
    rates: Tensor
    feasible: Tensor
    status: tuple[Status, ...]
    iterations: Tensor
    history: Tensor
    power_gain: Tensor
    failures: Tensor
    seconds: float
    solver: str
    init: str
    hold: tuple[str, ...] = ()
    stages: tuple[tuple[str, int], ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def phases(self) -> Tensor:
        """[B, L, N] radians."""
        return self.design.phases

    @property
    def morph(self) -> Tensor:
        """[B, L, N], the atoms' heights along y in wavelengths."""
        return self.design.morph

    @property
    def precoder(self) -> Tensor:
        """[B, M, K] complex, in √W."""
        return self.design.precoder

    @property
    def sum_rate(self) -> Tensor:
        """[B] bit/s/Hz, without the weights: equation (19) of Magbool et al."""
        return self.rates.sum(1)

    @property
    def weighted_sum_rate(self) -> Tensor:
        """[B], the default objective."""
        return (self.problem.user_weights * self.rates).sum(1)

    @property
    def power_dbm(self) -> Tensor:
        """[B], the power ‖W‖² that the design uses."""
        return transmit_dbm(self.precoder)

    @property
    def served(self) -> Tensor:
        """[B, K], false where a rate is under both 0.01 bit/s/Hz and 1% of the drop's highest."""
        return self.rates > _SERVED_RATE * self.rates.amax(1, keepdim=True).clamp(max=1)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C stopped the run."""
        return Status.INTERRUPTED in self.status

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and hints that are printed under the table."""
        problem, notes = self.problem, list(self.remarks)
        if amplifying := int((self.power_gain > 1 + 1e-6).sum()):
            notes.append(
                f"Power gain is above 1 in {amplifying} of {problem.drops} drops: the model sends "
                "out more power than was fed in, so hardware would not reach these rates. To score "
                "this design with energy conserved, optimize it with propagation='dipoles' and "
                "hold=('morph', 'phases') (--init FILE --propagation dipoles --hold morph,phases). "
                "Leave out hold to design it again. passive=True (--passive) only limits the gain."
            )
        left_out = (~self.served & (problem.user_weights > 0)).any(1) & (self.iterations > 0)
        if problem._objective.name == "sum-rate" and (
            count := int((left_out & self.feasible).sum())
        ):
            notes.append(
                f"In {count} of {problem.drops} drops a user is not served, because the sum rate "
                "is higher without that user. To serve all users, set min_rate (--min-rate) or "
                "objective='max-min' (--objective max-min)."
            )
        if problem._model.name == "dipoles" and (behind := _users_behind(problem.channel)):
            notes.append(
                f"For {behind} of {problem.drops * problem.users} users the strongest path leaves "
                "backwards, where dipoles send little. sample_channels(broadside=True) "
                "(--broadside) draws users in front."
            )
        if problem.channel.matrix is not None and problem.architecture != "rsim":
            notes.append("The channel is a matrix, so the last layer stays flat.")
        if failures := int(self.failures.sum()):
            notes.append(f"{failures} subproblem(s) failed; those steps changed nothing.")
        if self.interrupted:
            notes.append("Interrupted: these are the best designs found until then.")
        return tuple(notes)

    def save(
        self, path: PathLike, *, overwrite: bool = False, frequency_hz: float = DEFAULT_FREQUENCY_HZ
    ) -> None:
        """Write the result to a file.

        Args:
            path: Its suffix picks the format: `.npz`, which `load_result` reads; `.mat` for MATLAB;
                or `.csv`, a table of atoms for hardware.
            overwrite: Replace a file that exists.
            frequency_hz: The carrier, which converts wavelengths to the millimetres of a `.csv`.
        """
        save_record(record_of(vars(self)), path, overwrite=overwrite, frequency_hz=frequency_hz)

    def __repr__(self) -> str:
        if self.rates.is_meta:
            return f"Result(drops={self.problem.drops}, device='meta')"
        problem = self.problem
        figures = self.history[:, -1]
        table = [["drop", "start", "final", "per user", "QoS", "power gain", "status"]]
        table += [
            self._row(drop, figures[drop]) for drop in range(min(problem.drops, _DROPS_SHOWN))
        ]
        if problem.drops > _DROPS_SHOWN:
            table.append(["..."] + [""] * 6)
        start, final = self.history[:, 0].mean(), figures.mean()
        table.append(
            ["mean", f"{start:.2f}", f"{final:.2f}", "", "", f"{self.power_gain.mean():.2f}", ""]
        )
        total = f"{int(self.feasible.sum())} of {problem.drops} feasible, {self.seconds:.2f} s"
        return "\n".join([self._title(), *aligned(table), total, *self.notes])

    def _title(self) -> str:
        problem, objective = self.problem, self.problem._objective
        model = "passive" if problem.passive else problem._model.name
        terms = [
            problem.architecture.upper() + f" ({model})" * (model != "diffraction"),
            "continuous phases" if problem.bits is None else f"{problem.bits}-bit phases",
            "at most " * objective._saves_power + f"{problem.power_dbm:g} dBm",
            f"{problem.users} users",
        ]
        if problem.shared:
            terms.append(f"{' and '.join(problem.shared)} shared by {problem._group} drops")
        if self.hold:
            terms.append(f"{' and '.join(self.hold)} held")
        title = f"{', '.join(terms)}; solver {self.solver}, start {self.init}; rates in bit/s/Hz"
        return title + f"\nstart, final: {objective.label}" * (objective.name != "sum-rate")

    def _row(self, drop: int, figure: Tensor) -> list[str]:
        rates = self.rates[drop]
        users = " ".join(f"{rate:5.2f}" for rate in rates[:_USERS_SHOWN].tolist())
        met = "not met" if qos_shortfall(rates, self.problem.thresholds[drop]) > 0 else "met"
        return [
            str(drop),
            f"{self.history[drop, 0]:.2f}",
            f"{figure:.2f}",
            users + " ..." * (len(rates) > _USERS_SHOWN),
            "none" if self.problem.min_rate is None else met,
            f"{self.power_gain[drop]:.2f}",
            self.status[drop],
        ]
