"""The general engine with a step rule and CPU kernels that suit the dipole model."""

import numpy as np
import torch
from torch import Tensor

from torchsim.kernels._constants import LANES
from torchsim.model.atoms._phases import phase_levels, phase_step
from torchsim.model.dipoles._linearization import DipoleLinearization
from torchsim.model.dipoles._model import Dipoles
from torchsim.problem._problem import Problem
from torchsim.solvers._stepper import AdamRule, Evaluation
from torchsim.solvers.fast._evaluator import Evaluator
from torchsim.solvers.fast._state import State, attenuation, planar, shares, split
from torchsim.solvers.fast._torch_engine import TorchEngine

# Atoms near a resonance have far larger gradients than the rest, and they change quickly.
_MOMENTUM, _SQUARE_DECAY = 0.75, 0.9


class _KernelEvaluator(Evaluator):
    def __call__(self, x: Tensor) -> Evaluation:
        from torchsim.solvers.fast._dipole_kernel_rates import rate_gradients, rate_work  # Numba

        problem, state = self._problem, self._state
        g, pullback = self._cascade(x)
        value, sinr = torch.empty_like(state.value), torch.empty_like(state.sinr)
        by_g, gradient = x.new_zeros(len(g), g.shape[1], 2, g.shape[2]), torch.zeros_like(x)
        parts = g.contiguous(), x, state.terms, value, sinr, by_g, gradient
        rate_gradients(rate_work(problem), *(part.numpy() for part in parts))
        if pullback is not None:
            by_phase, by_height = self._variables.stack_rows(gradient)
            by_phase[:], by_height[:] = pullback(torch.complex(*by_g.unbind(2)))
        cost = self._variables.penalise(x, gradient, state.pulls, self._shaping)
        return Evaluation(value - cost, gradient, sinr)


class DipoleEngine(TorchEngine):
    """An `Engine`. With `compiled`, the rates and the search run in kernels where those can."""

    def __init__(self, problem: Problem, hold: tuple[str, ...], compiled: bool) -> None:
        super().__init__(problem, hold)
        assert isinstance(problem._model, Dipoles)
        self._atom = problem._model._atom(problem.geometry)
        self.adam_rule = AdamRule(_MOMENTUM, _SQUARE_DECAY, True, self._step_scale)
        covered = problem._objective._exponent is not None and "precoder" not in problem.shared
        self._has_rate_kernel = compiled and covered and problem.device.type == "cpu"
        self.has_search_kernel = self._has_rate_kernel and "phases" not in problem.shared

    def _step_scale(self, x: Tensor) -> Tensor:
        """Steps are even in the phase of what an atom scatters, not in that of its layer."""
        layers, scale = self._problem.geometry.layers, torch.ones_like(x)
        phases, of_phases = (
            part.view(-1, 2 * layers + 1, x.shape[2])[:, 1 : 1 + layers] for part in (x, scale)
        )
        of_phases.copy_(self._atom.phase_per_own_phase(phases))
        return scale

    def _evaluator(self, state: State, shaping: bool) -> Evaluator:
        kind = _KernelEvaluator if self._has_rate_kernel else Evaluator
        return kind(self._problem, self._variables, state, shaping, self._hold)

    def search(self, state: State, slack: Tensor, scale: Tensor) -> None:
        if not self.has_search_kernel:
            super().search(state, slack, scale)
            return
        from torchsim.kernels._dipole_search import run_sweeps, search_space
        from torchsim.solvers.fast._dipole_kernel_rates import rate_work  # these import Numba

        problem = self._problem
        assert problem.bits is not None
        step, (_, phases, heights) = phase_step(problem.bits), split(problem, state.x)
        alpha = self._atom.polarisability(step * torch.arange(2**problem.bits).double()).numpy()
        share = shares(problem, state.x) * (-0.5 * attenuation(problem, state.x)[:, None]).exp()
        channel = problem.scaled_channel[state.drop].to(torch.float32)
        for row in range(len(state.x)):  # one large matrix at a time
            model = problem._model, problem.limits, channel[row], heights[row, None]
            responses = DipoleLinearization(*model, self._atom).responses(phases[row, None])[0]
            length = responses.shape[1] + -responses.shape[1] % LANES
            levels = phase_levels(phases[row], problem.bits)
            run_sweeps(
                search_space(alpha, length),
                rate_work(problem),
                planar(responses, length).numpy(),
                levels.view(-1).numpy(),
                share[row].numpy(),
                state.terms[row].numpy(),
                np.asarray(slack.flatten(1).numpy() * scale[row].item(), float),
            )
            phases[row] = step * levels
        self.gradient(state, False)
