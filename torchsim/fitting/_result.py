"""What `fit` returns."""

from dataclasses import dataclass

from torch import Tensor

from torchsim._support._files import PathLike
from torchsim._support._text import aligned
from torchsim.fitting._problem import FitProblem
from torchsim.problem._saving import FIT_FORMAT, save_fields
from torchsim.problem._stack import MOST_POWER_GAIN
from torchsim.problem._status import Status

EFFICIENCY_NOT_MET = "efficiency not met"
_ITEMS_SHOWN = 8
_LOW_EFFICIENCY = 0.01  # under this, a note suggests `min_efficiency`
_ROUNDING = 1 + 1e-6  # two powers within this factor count as equal
_COLUMNS = ("item", "NMSE (dB)", "efficiency", "at least", "power gain", "status")


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    r"""Designs that fit B targets, scored in float64. Printing it gives a short table.

    Attributes:
        problem: The arguments of `fit`, with B items each: `geometry`, `channel`, `target`,
            `architecture`, `bits`, `min_efficiency`, `passive`, `propagation`, `atom` and `band`.
        phases: [B, L, N] radians.
        morph: [B, L, N] wavelengths along y.
        response: G [B, K, M], as `cascaded_channel` gives it for these phases and shapes.
        scale: [B] complex, the $c$ with the least $\|cG - T\|$.
        nmse_db: [B], $10\log_{10}(\|cG - T\|^2 / \|T\|^2)$ with the Frobenius norm.
        efficiency: [B], $\|G\|^2/M$: the share of an input's power that reaches the outputs, as
            a mean over the M inputs.
        power_gain: [B], the share that leaves the stack in any direction.
        feasible: [B], whether `min_efficiency` is met.
        status: For each item `"converged"`, `"iteration limit"`, `"efficiency not met"` or
            `"interrupted"`.
        iterations: [B], of the restart that was kept.
        history: [B, T + 1], `nmse_db` of the best valid design so far; column 0 is the start.
            Designs rank by `min_efficiency` first, so it can also rise.
        efficiency_history: [B, T + 1], the efficiency of those designs.
        seconds: Wall time for all items.
        states: [B, L, N], each atom's row of the table or its level under `bits`; else `None`.
    """

    problem: FitProblem
    phases: Tensor
    morph: Tensor
    response: Tensor
    scale: Tensor
    nmse_db: Tensor
    efficiency: Tensor
    power_gain: Tensor
    feasible: Tensor
    status: tuple[str, ...]
    iterations: Tensor
    history: Tensor
    efficiency_history: Tensor
    seconds: float
    states: Tensor | None = None

    @property
    def interrupted(self) -> bool:
        return Status.INTERRUPTED in self.status

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the errors should know, in plain words."""
        problem = self.problem
        notes = []

        def note(where: Tensor, text: str) -> None:
            count = int(where.sum())
            if count > 0:
                notes.append(f"In {count} of {len(problem)} items {text}")

        note(
            ~self.feasible,
            "min_efficiency is not met. These are the most efficient designs found, whatever "
            "their error; ask for less.",
        )
        amplifies = self.power_gain > MOST_POWER_GAIN
        note(
            amplifies,
            "the power gain is above 1: the model sends out more power than was fed in, so "
            f"hardware would not reach this efficiency. {problem.stack.energy_advice}",
        )
        if problem.channel.positions is not None:  # other channels have a path loss of their own
            received = self.efficiency / problem.channel_size.square()  # without the points' gain
            note(
                (received > _ROUNDING * self.power_gain) & ~amplifies,
                "the points receive more power than leaves the stack. They do not block each "
                "other in the model; move them apart, or further from the stack.",
            )
            if problem.min_efficiency is None:
                note(
                    received < _LOW_EFFICIENCY,
                    f"under {_LOW_EFFICIENCY:.0%} of the power reaches the points. "
                    "min_efficiency (--min-efficiency) gives up accuracy for power.",
                )
        notes += problem.stack.notes
        if self.interrupted:
            notes.append("Interrupted: these are the best designs found until then.")
        return tuple(notes)

    def save(
        self, path: PathLike, *, overwrite: bool = False, frequency_hz: float | None = None
    ) -> None:
        """Write the result to a file, in the format that its suffix names.

        Args:
            path: `.npz`, which `load_fit` reads; `.mat` for MATLAB; or `.csv` for hardware.
            overwrite: Replace the file if it exists.
            frequency_hz: As in `Result.save`.
        """
        save_fields(FIT_FORMAT, vars(self), path, overwrite, frequency_hz)

    def __repr__(self) -> str:
        problem = self.problem
        items = len(problem)
        table = [list(_COLUMNS)]
        table += [self._row(item) for item in range(min(items, _ITEMS_SHOWN))]
        if items > _ITEMS_SHOWN:
            table.append(["..."] + [""] * (len(_COLUMNS) - 1))
        title = [
            problem.label,
            problem.stack.atom_label,
            f"{problem.geometry.antennas} inputs, {problem.channel.users} outputs",
        ]
        total = f"{int(self.feasible.sum())} of {items} feasible, {self.seconds:.2f} s"
        if items > 1:
            total += f"; highest NMSE {self.nmse_db.max():.1f} dB"
            total += f", least efficiency {percent(self.efficiency.min())}"
        return "\n".join([", ".join(title), *aligned(table), total, *self.notes])

    def _row(self, item: int) -> list[str]:
        least = self.problem.min_efficiency
        return [
            str(item),
            f"{self.nmse_db[item]:.1f}",
            percent(self.efficiency[item]),
            "none" if least is None else percent(least[item]),
            f"{self.power_gain[item]:.3g}",
            self.status[item],
        ]


def percent(share: Tensor) -> str:
    return f"{100 * share.item():.4g}%"
