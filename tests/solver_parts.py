"""The parts behind `FastSolver`, for tests that look inside it."""

import torch

import torchsim as ts
from torchsim.problem._plain_designs import random_start
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.fast._fused_engine import FusedEngine
from torchsim.solvers.fast._link_goal import LinkGoal

ROUTES = "torch", "kernels", "fused"


def begun(problem, route="torch", start=None):
    """An engine and its first state; by default at random phases and heights."""
    start = start or random_start(problem, slice(0, problem.drops), seed=0)
    goal = LinkGoal(problem, start, (), compiled=route != "torch")
    engine = FusedEngine(goal) if route == "fused" else Engine(goal, route == "kernels")
    return engine, engine.equipped(goal.state)


def view(engine, x, *names):
    parts = [engine.goal.variables.view(x, name) for name in names]
    return parts if len(parts) > 1 else parts[0]


def plain_link(engine, x):
    """The link at `x` through public calls and autograd alone, with the goal's own precoder."""
    problem = engine.goal.setup
    options = {name: getattr(problem, name) for name in ("passive", "propagation", "atom", "band")}
    stack = view(engine, x, "phases", "morph")
    g = [
        ts.cascaded_channel(problem.geometry, c, *stack, **options)
        for c in problem.downlink.receivers
    ]
    g = torch.cat([each if each.ndim == 4 else each[:, None] for each in g], 2)
    return problem.downlink.link(g, engine.goal.precoding.matrix(g, engine.goal._parts(x)))
