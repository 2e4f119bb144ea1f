"""What `maximize` returns."""

from dataclasses import dataclass

from torch import Tensor

from torchsim._support._text import aligned
from torchsim.problem._stack import MOST_POWER_GAIN, Stack
from torchsim.problem._status import Status

_DROPS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class MaximizeResult:
    """Valid designs and their values, computed in float64. Printing it gives a short table.

    A tuple "by stack" has one item for each stack, in their order.

    Attributes:
        stacks: What was designed.
        value: [B], the function's value.
        constraints: [B, C], the constraints' values; C is 0 without any.
        feasible: [B], whether each constraint is 0 or more, up to rounding.
        status: One `Status` per drop.
        iterations: [B], the solver's iterations.
        history: [B, T + 1], the value of the best design so far; column 0 is the start. It can
            fall while the solver works towards the constraints.
        phases: By stack: [B, L, N] radians.
        morph: By stack: [B, L, N], the atoms' heights along y in wavelengths.
        states: By stack: [B, L, N], each atom's row of the table or its level under `bits`; else
            `None`.
        channels: By stack: G [B, K, M], or [B, F, K, M] over a band, as the function got it.
        free: The free variables, by name.
        power_gain: By stack: [B], the power that leaves over the power fed in, as a mean over the
            antennas. Above 1 is not physical.
        seconds: Wall time for all drops.
    """

    stacks: tuple[Stack, ...]
    value: Tensor
    constraints: Tensor
    feasible: Tensor
    status: tuple[Status, ...]
    iterations: Tensor
    history: Tensor
    phases: tuple[Tensor, ...]
    morph: tuple[Tensor, ...]
    states: tuple[Tensor | None, ...]
    channels: tuple[Tensor, ...]
    free: dict[str, Tensor]
    power_gain: tuple[Tensor, ...]
    seconds: float

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C stopped the run."""
        return Status.INTERRUPTED in self.status

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings and hints that are printed under the table."""
        drops = len(self.value)
        notes = []
        for index, (stack, gain) in enumerate(zip(self.stacks, self.power_gain, strict=True)):
            if amplifying := int((gain > MOST_POWER_GAIN).sum()):
                notes.append(f"Stack {index}: {stack.amplification_note(amplifying, drops)}")
            notes += stack.notes
        if stalled := self.status.count(Status.STALLED):
            notes.append(
                f"In {stalled} of {drops} drops the solver found no slope at its start, or came "
                "to a point where the function is NaN. Write it so that it has a value and a slope "
                "for any free variables, or try another init."
            )
        if self.interrupted:
            notes.append("Interrupted: these are the best designs found until then.")
        return tuple(dict.fromkeys(notes))

    def __repr__(self) -> str:
        drops = len(self.value)
        if self.value.is_meta:
            return f"MaximizeResult(drops={drops}, device='meta')"
        columns = {"start": self.history[:, 0], "final": self.value}
        if self.constraints.shape[1]:
            columns["least constraint"] = self.constraints.amin(1)
        for index, gain in enumerate(self.power_gain):
            columns[f"power gain {index}"] = gain
        table = [["drop", *columns, "status"]]
        for drop in range(min(drops, _DROPS_SHOWN)):
            cells = (f"{column[drop]:.4g}" for column in columns.values())
            table.append([str(drop), *cells, self.status[drop]])
        if drops > _DROPS_SHOWN:
            table.append(["..."] + [""] * (len(columns) + 1))
        table.append(["mean", *(f"{column.mean():.4g}" for column in columns.values()), ""])
        heading = [
            f"stack {index}: {stack.label}, {stack.atom_label}, {stack.channel.users} receivers"
            for index, stack in enumerate(self.stacks)
        ]
        total = f"{int(self.feasible.sum())} of {drops} feasible, {self.seconds:.2f} s"
        return "\n".join([*heading, *aligned(table), total, *self.notes])
