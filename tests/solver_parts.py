"""The parts behind `FastSolver`, for tests that look inside it."""

import torch

import torchsim as ts
from torchsim.problem._plain_designs import random_start
from torchsim.solvers.driver._engine import Engine
from torchsim.solvers.fast._fused_engine import FusedEngine
from torchsim.solvers.fast._route import choose_route
from torchsim.solvers.fast._run import goal_for

ROUTES = "torch", "kernels", "fused"


def begun(problem, route="torch", start=None):
    """An engine and its first state; by default at random phases and heights."""
    start = start or random_start(problem, slice(0, problem.drops), seed=0)
    goal = goal_for(
        problem, choose_route(problem, "torch" if route == "torch" else "auto"), start, ()
    )
    engine = FusedEngine(goal) if route == "fused" else Engine(goal, route == "kernels")
    return engine, engine.equipped(goal.state)


def slots(engine):
    layers = engine.goal.layers
    return engine.goal.variables.own | {"phases": layers.angle_slot, "morph": layers.height_slot}


def view(engine, x, *names):
    parts = [slots(engine)[name].of(x) for name in names]
    return parts if len(parts) > 1 else parts[0]


def plain_link(engine, x):
    """The link at `x` through public calls and autograd alone, with the goal's own precoder."""
    goal = engine.goal
    problem = goal.problem
    options = {name: getattr(problem, name) for name in ("passive", "propagation", "atom", "band")}
    stack = view(engine, x, "phases", "morph")
    receivers = problem.downlink.receivers
    g = [ts.cascaded_channel(problem.geometry, c, *stack, **options) for c in receivers]
    g = torch.cat([each if each.ndim == 4 else each[:, None] for each in g], 2)
    return problem.downlink.link(g, goal.route.precoding.matrix(g, goal.parts(x)))
