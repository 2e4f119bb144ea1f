"""The model of a baseline that has antennas only."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation
from torchsim.model.channels._channel import Channel


@dataclass(frozen=True)
class NoStack(Propagation):
    """The antennas of a geometry in `model`, with the layers taken away."""

    _has_stack: ClassVar[bool] = False

    model: Propagation
    at_last_layer: bool

    @property
    def name(self) -> str:
        antennas = "digital array" if self.at_last_layer else "bare antennas"
        return f"{antennas} ({self.model.name})"

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        return self.model._without_stack(geometry, channel, self.at_last_layer)

    def check(self, geometry: Geometry, channel: Channel | None) -> None:
        self.model.check(geometry, channel)
        if channel is not None and channel.matrix is not None:  # refused now, if it must be
            self.model._without_stack(geometry, channel, self.at_last_layer)
