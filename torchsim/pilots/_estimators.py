"""From what was heard to gains on the grid.

Each user is estimated alone, from y = x·A + noise. `heard` is y [U, n] for n = slots · antennas,
`sensing` is A [D, n], and the result is x [U, D]. The noise has the variance 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsim._support._complex import squared
from torchsim._support._tensors import widened
from torchsim.pilots._prior import Belief, Prior

METHODS = ("least-squares", "lmmse", "sparse", "learned")
_HIDDEN = 8  # twice as many gain nothing
_FEATURES = 3
_LEAST_LOG_CHANCE = -30.0  # smaller chances would become denormal numbers, which are slow


def least_squares(sensing: Tensor, heard: Tensor) -> Tensor:
    """The gains of least norm among those that explain `heard` best."""
    return heard @ torch.linalg.pinv(sensing)


def _covariance(sensing: Tensor, variances: Tensor) -> Tensor:
    """Aᴴ diag(`variances`) A, in double precision."""
    wide = widened(sensing)
    return wide.mH @ (widened(variances)[:, None] * wide)


def _filters(sensing: Tensor, variances: Tensor) -> Tensor:
    """R⁻¹Aᴴ [n, D], for R = Aᴴ diag(`variances`) A + I."""
    covariance = _covariance(sensing, variances)
    # At an extreme SNR, rounding is the larger noise.
    rounding = torch.finfo(sensing.dtype).eps * covariance.diagonal().real.sum().detach()
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    inverse = torch.linalg.inv(covariance + (1 + rounding) * identity)
    return (inverse @ widened(sensing).mH).to(sensing)


def lmmse(sensing: Tensor, heard: Tensor, belief: Belief) -> Tensor:
    """The best linear estimate, y R⁻¹Aᴴ diag(variances)."""
    variances = belief.variances
    return heard @ _filters(sensing, variances) * variances


class Candidates(NamedTuple):
    """For each user and direction, [U, D]: what holds if the strong path is there."""

    evidence: Tensor  # the logarithm of how much better y is then explained
    gain: Tensor  # the path's expected gain


Revision = Callable[[Candidates, Tensor, Tensor], Candidates]


def sparse(
    sensing: Tensor, heard: Tensor, belief: Belief, revise: Revision | None = None
) -> Tensor:
    """The posterior mean, for one strong path in an unknown direction and diffuse paths.

    Let R be the covariance of the diffuse paths and the noise, a a row of A, p the strong path's
    variance, q = a R⁻¹aᴴ and c = y R⁻¹aᴴ. If the strong path has the direction of a, its expected
    gain is pc/(1 + pq), and the likelihood of y is proportional to
    exp(p|c|²/(1 + pq)) / (1 + pq). The diffuse paths are the LMMSE estimate from what remains.
    """
    filters = _filters(sensing, belief.diffuse)
    matches = heard @ filters
    snr = belief.strong * (sensing * filters.T).sum(1).real.clamp(min=0)
    shrinkage = belief.strong / (1 + snr)
    candidates = Candidates(shrinkage * squared(matches), shrinkage * matches)
    if revise is not None:
        candidates = revise(candidates, belief.strong, snr)

    log_posterior = belief.log_chance + candidates.evidence - snr.log1p()
    log_posterior = log_posterior - log_posterior.amax(1, keepdim=True).detach()
    strong = log_posterior.clamp(min=_LEAST_LOG_CHANCE).softmax(1) * candidates.gain
    return strong + (heard - strong @ sensing) @ filters * belief.diffuse


class LearnedEstimator(nn.Module):
    """`sparse`, with a trained belief and a small network that revises each candidate.

    The network sees powers only, so a common phase of `heard` passes through. It learns what the
    Gaussian belief cannot say, for example that a line of sight hardly fades. Untrained, the
    estimator is exactly `sparse`.
    """

    def __init__(self, directions: int, seed: int) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"))

        self.log_chance = zeros(directions)
        self.log_strong = zeros()
        self.log_diffuse = zeros(directions)
        draws = np.random.default_rng(seed).uniform(-1, 1, (_HIDDEN, _FEATURES + 1))
        first = torch.from_numpy(draws / math.sqrt(_FEATURES))
        self.hidden_weight = nn.Parameter(first[:, 1:].clone())
        self.hidden_bias = nn.Parameter(first[:, 0].clone())
        self.output_weight = zeros(2, _HIDDEN)
        self.output_bias = zeros(2)

    def forward(self, sensing: Tensor, heard: Tensor, belief: Belief) -> Tensor:
        like = belief.diffuse
        trained = Belief(
            belief.log_chance + self.log_chance.to(like),
            belief.strong * self.log_strong.to(like).exp(),
            belief.diffuse * self.log_diffuse.to(like).exp(),
        )
        return sparse(sensing, heard, trained, self._revised)

    def _revised(self, candidates: Candidates, strong: Tensor, snr: Tensor) -> Candidates:
        # Each feature is shifted and scaled to lie around 0 at a pilot SNR of 15 dB.
        relative_power = (squared(candidates.gain) / strong + 0.01).log()
        log_snr = snr.log1p().expand_as(relative_power) - 3
        log_evidence = (candidates.evidence + 1).log() - 3
        features = torch.stack([relative_power, log_snr, log_evidence]).flatten(1)
        hidden = torch.addmm(
            self.hidden_bias.to(snr)[:, None], self.hidden_weight.to(snr), features
        )
        outputs = torch.addmm(
            self.output_bias.to(snr)[:, None], self.output_weight.to(snr), hidden.tanh()
        )
        more_evidence, log_factor = outputs.view(2, *relative_power.shape)
        # Evidence spans tens of units where the factor on the gain stays near 1.
        return Candidates(
            candidates.evidence + 8 * more_evidence, candidates.gain * log_factor.exp()
        )


Estimator = Callable[[Tensor, Tensor, Belief], Tensor]


def at_each_level(estimator: Estimator, sensing: Tensor, heard: Tensor, prior: Prior) -> Tensor:
    """`estimator`, for each user at the level of power that explains `heard` best."""
    belief = Belief(*(part.to(sensing.real) for part in prior.belief()))
    levels_db, log_chance = prior.levels()
    with torch.no_grad():
        # With R = power·C + I, −log p(y) = y R⁻¹yᴴ + log det R, here in the eigenvectors of C.
        values, vectors = torch.linalg.eigh(_covariance(sensing, belief.variances))
        powers = 10 ** (levels_db.to(values) / 10)
        variances = 1 + powers[:, None] * values.clamp(min=0)
        misfit = squared(widened(heard) @ vectors) @ variances.reciprocal().T
        best = (misfit + variances.log().sum(1) - log_chance.to(values)).argmin(1)
    gains = heard.new_zeros(len(heard), len(sensing))
    for level in best.unique().tolist():
        users = (best == level).nonzero()[:, 0].to(heard.device)
        amplitude = powers[level].sqrt().item()
        found = amplitude * estimator(amplitude * sensing, heard[users], belief)
        gains = gains.index_copy(0, users, found)
    return gains
