"""Steps of the general warm start that its last stage or a solver would hide."""

import math

import torch

import torchsim as ts
from torchsim.problem._duality import sinr_for
from torchsim.warmstart._controller import first_weights
from torchsim.warmstart._origin import Origin
from torchsim.warmstart._refinement import Refinement

GEOMETRY = ts.Geometry(layers=2, atoms=(4, 4), antennas=3, gaps=1.0)
FLAT = torch.zeros(2, 16, dtype=torch.float64)


def refinement(phases=FLAT, **options):
    channel = ts.sample_channels(4, 3).scaled(torch.tensor([1, 1, 0.5]))
    problem = ts.Problem(GEOMETRY, channel, "rsim", power_dbm=35, **options)
    return Refinement(problem, Origin(phases, FLAT), first_weights(2, 0))


def test_a_minimum_rate_steers_the_stack_towards_a_weak_user():
    def weak_users_sinr(**options):
        refined = refinement(**options).run(20, 0)
        return sinr_for(refined.g, refined.share, False)[:, 2].mean()

    assert weak_users_sinr(min_rate=[0, 0, 0.5]) > 3 * weak_users_sinr()


def test_rounding_first_turns_the_layer_onto_the_levels():
    levels = torch.arange(16) * math.pi / 2
    current = refinement(FLAT + levels + 0.3, bits=2)
    current._begin_rounding(0)
    turned, untouched = (current._mean[0] * torch.exp(-1j * levels)).angle()
    assert turned.abs().max() < 1e-5 and (untouched - 0.3).abs().max() < 1e-5
