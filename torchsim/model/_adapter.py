"""A model that is written in phases, behind the interface of one that takes responses."""

from torch import Tensor

from torchsim.model._geometry import Geometry
from torchsim.model._propagation import Propagation, overrides
from torchsim.model.atoms._atom import Atom
from torchsim.model.channels._channel import Channel
from torchsim.model.shapes._limits import ShapeLimits


def takes_phases(model: Propagation) -> bool:
    return overrides(model, "cascade", "transfer") or overrides(model, "radiated_power", "radiated")


class PlainPhases(Atom):
    """Its "response" is the phase itself, so the model gets that exactly as it was set."""

    def response(self, phases: Tensor, frequency_ratio: float) -> Tensor:
        return phases


class PhaseModel(Propagation):
    """`model` for the responses of `PlainPhases`."""

    def __init__(self, model: Propagation) -> None:
        self._model = model
        vars(self).update(resonant=model.resonant, step_cost=model.step_cost)

    def transfer(
        self, geometry: Geometry, channel: Channel, responses: Tensor, morph: Tensor
    ) -> Tensor:
        return self._model.cascade(geometry, channel, responses[:, 0].real, morph)

    def radiated(
        self, geometry: Geometry, responses: Tensor, morph: Tensor, precoder: Tensor
    ) -> Tensor:
        return self._model.radiated_power(geometry, responses[:, 0].real, morph, precoder)

    def check(self, geometry: Geometry, channel: Channel | None) -> None:
        self._model.check(geometry, channel)

    def bytes_per_drop(self, limits: ShapeLimits, channel: Channel) -> int:
        return self._model.bytes_per_drop(limits, channel)
