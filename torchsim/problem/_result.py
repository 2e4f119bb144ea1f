"""What every solver, and `evaluate`, returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsim._support._files import PathLike
from torchsim._support._text import aligned
from torchsim.model._design import Design
from torchsim.problem._hold import holds_stack
from torchsim.problem._link_constraints import qos_shortfall
from torchsim.problem._problem import Problem
from torchsim.problem._saving import RESULT_FORMAT, save_fields
from torchsim.problem._score import transmit_dbm
from torchsim.problem._stack import MOST_POWER_GAIN
from torchsim.problem._status import Status, unmoved

_DROPS_SHOWN = 8
_USERS_SHOWN = 8
_SERVED_RATE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Designs and their scores, computed in float64. Printing it gives a short table.

    Attributes:
        problem: What was solved.
        design: The best design of each drop.
        rates: [B, K] bit/s/Hz, as means over the band. For `"capacity"` they are those of one
            user's streams, and add up to the capacity.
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
        remarks: What happened during the run; `notes` includes them.
        subcarrier_rates: [B, F, K] bit/s/Hz.
        probe_dbm: [B, P], the signal power that each probe receives.
        objective_value: [B], the objective with its weights; for `"min-power"`, dBm.
        pilot_slots: The number of pilot slots, or 0 if the channel was known. With pilots,
            `history` is what the solver saw on the estimate; all else is for the true channel.
        nmse: [B] with pilots, else `None`: ‖estimate − channel‖² / ‖channel‖² at the last layer.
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
    subcarrier_rates: Tensor = None  # type: ignore[assignment]
    probe_dbm: Tensor = None  # type: ignore[assignment]
    objective_value: Tensor = None  # type: ignore[assignment]
    pilot_slots: int = 0
    nmse: Tensor | None = None

    def __post_init__(self) -> None:
        """Files of formats 1 and 2 have one subcarrier, no probes and no objective value."""
        if self.subcarrier_rates is None:
            is_sum = self.problem.criterion.structure.is_sum_rate
            vars(self).update(
                subcarrier_rates=self.rates[:, None],
                probe_dbm=self.rates[:, :0],
                objective_value=self.weighted_sum_rate if is_sum else self.history[:, -1],
            )

    @property
    def states(self) -> Tensor | None:
        """[B, L, N]: each atom's row of the table, or its level under `bits`; else `None`."""
        return self.design.states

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
        """[B, M, K] complex, in √W; [B, F, M, K] over F > 1 subcarriers."""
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
        problem = self.problem
        notes = list(self.remarks)
        if amplifying := int((self.power_gain > MOST_POWER_GAIN).sum()):
            notes.append(problem.stack.amplification_note(amplifying, problem.drops))
        left_out = (~self.served & (problem.user_weights > 0)).any(1) & (self.iterations > 0)
        count = int((left_out & self.feasible).sum())
        if count and problem.criterion.structure.is_sum_rate:
            notes.append(
                f"In {count} of {problem.drops} drops a user is not served, because the sum rate "
                "is higher without that user. To serve all users, set min_rate (--min-rate) or "
                "objective='max-min' (--objective max-min)."
            )
        count = int((unmoved(self.history) & (self.iterations > 0)).sum())
        if count and not holds_stack(self.hold):  # a plain precoder is often the best one
            notes.append(
                f"In {count} of {problem.drops} drops the solver gained nothing over its start. "
                "That may be an optimum, or the objective may have no slope there. To check, try "
                "init='random' or restarts."
            )
        notes += problem.stack.notes
        if failures := int(self.failures.sum()):
            notes.append(f"{failures} subproblem(s) failed; those steps changed nothing.")
        if self.interrupted:
            notes.append("Interrupted: these are the best designs found until then.")
        return tuple(notes)

    def save(
        self, path: PathLike, *, overwrite: bool = False, frequency_hz: float | None = None
    ) -> None:
        """Write the result to a file.

        Args:
            path: Its suffix picks the format: `.npz`, which `load_result` reads; `.mat` for MATLAB;
                or `.csv`, a table of atoms for hardware.
            overwrite: Replace a file that exists.
            frequency_hz: The carrier, which converts wavelengths to the millimetres of a `.csv`; by
                default that of the problem's band, or 28 GHz. A loaded result keeps its carrier.
        """
        derived = {
            "sum_rate": self.sum_rate,
            "used_power_dbm": self.power_dbm,
            "stage_names": [name for name, _ in self.stages],
            "stage_starts": [first for _, first in self.stages],
        }
        fields = vars(self) | vars(self.design) | derived
        del fields["design"], fields["stages"]
        save_fields(RESULT_FORMAT, fields, path, overwrite, frequency_hz)

    def __repr__(self) -> str:
        if self.rates.is_meta:
            return f"Result(drops={self.problem.drops}, device='meta')"
        problem = self.problem
        columns = {name: values for name, values in self._columns().items() if values is not None}
        table = [["drop", *columns]]
        for drop in range(min(problem.drops, _DROPS_SHOWN)):
            table.append([str(drop), *(_cell(values[drop]) for values in columns.values())])
        if problem.drops > _DROPS_SHOWN:
            table.append(["..."] + [""] * len(columns))
        table.append(["mean", *map(_mean_cell, columns.values())])
        total = f"{int(self.feasible.sum())} of {problem.drops} feasible, {self.seconds:.2f} s"
        return "\n".join([*self._heading(), *aligned(table), total, *self.notes])

    def _columns(self) -> dict[str, Any]:
        """By their headings; `None` for a column that this result does not show."""
        problem = self.problem
        one_user = problem.criterion.structure.one_user
        qos = ["none"] * problem.drops
        if problem.min_rate is not None:
            missed = (qos_shortfall(self.rates, problem.thresholds) > 0).tolist()
            qos = ["not met" if short else "met" for short in missed]
        by_subcarrier = self.subcarrier_rates.sum(2) if problem.stack.subcarriers > 1 else None
        return {
            **self._objective_columns(),
            "mean subcarrier": None if by_subcarrier is None else by_subcarrier.mean(1),
            "worst subcarrier": None if by_subcarrier is None else by_subcarrier.amin(1),
            "per stream" if one_user else "per user": self.rates,
            "QoS": None if one_user else qos,
            "probes (dBm)": None if problem.probes is None else self.probe_dbm,
            "used dBm": self.power_dbm if self._chose_power else None,
            "power gain": self.power_gain,
            "status": self.status,
        }

    def _objective_columns(self) -> dict[str, Tensor]:
        if self.nmse is None:
            return {"start": self.history[:, 0], "final": self.history[:, -1]}
        is_sum = self.problem.criterion.structure.is_sum_rate
        true = self.sum_rate if is_sum else self.objective_value
        return {"on estimate": self.history[:, -1], "true": true}

    @property
    def _chose_power(self) -> bool:
        structure = self.problem.criterion.structure
        chooses = structure.chooses_power or self.problem.max_probe_dbm is not None
        return chooses and not structure.saves_power  # there, "final" is the power

    def _heading(self) -> list[str]:
        """The lines above the table."""
        setting = ", ".join(self._setting())
        lines = [f"{setting}; solver {self.solver}, start {self.init}; rates in bit/s/Hz"]
        if self.nmse is not None:
            lines.append(
                f"Designed from {self.pilot_slots} slots of pilots, whose estimate has a mean NMSE "
                f"of {10 * self.nmse.mean().log10():.1f} dB. The rates are on the true channel."
            )
        objective = self.problem.criterion
        if not objective.structure.is_sum_rate:
            lines.append(f"{', '.join(self._objective_columns())}: {objective.label}")
        return lines

    def _setting(self) -> list[str]:
        problem = self.problem
        stack = problem.stack
        structure = problem.criterion.structure
        band = stack.hardware.band
        terms = [stack.label]
        if stack.model._has_stack:
            terms.append(stack.atom_label)
        if self._chose_power or structure.saves_power:
            terms.append(f"at most {problem.power_dbm:g} dBm")
        else:
            terms.append(f"{problem.power_dbm:g} dBm")
        if structure.one_user:
            terms.append(f"one user with {problem.users} antennas")
        else:
            terms.append(f"{problem.users} users")
        if band.subcarriers > 1:
            terms.append(
                f"{band.subcarriers} subcarriers over {band.bandwidth_hz / 1e9:g} GHz at "
                f"{band.carrier_hz / 1e9:g} GHz"
            )
        if problem.shared:
            terms.append(
                f"{' and '.join(problem.shared)} shared by {problem.drops_per_group} drops"
            )
        if self.hold and problem.stack.model._has_stack:
            terms.append(f"{' and '.join(self.hold)} held")
        return terms


def _mean_cell(column: Any) -> str:
    is_one_number_per_drop = isinstance(column, Tensor) and column.ndim == 1
    return _cell(column.mean()) if is_one_number_per_drop else ""


def _cell(value: Tensor | str) -> str:
    if isinstance(value, str):
        return value
    if value.ndim == 0:
        return f"{value:.2f}"
    shown = " ".join(f"{item:5.2f}" for item in value[:_USERS_SHOWN].tolist())
    return f"{shown} ..." if len(value) > _USERS_SHOWN else shown
