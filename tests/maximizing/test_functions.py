"""A user's function, free variables and constraints, at any scale."""

import numpy as np
import plain_links
import pytest
import torch

import torchsim as ts

GEOMETRY = ts.Geometry(layers=2, atoms=(3, 3), antennas=2, gaps=0.8)
DROP = ts.sample_channels(1, users=2, seed=5, broadside=True)


def repeated(drops):
    """One drop many times, so that one run holds many cases."""
    return [ts.Stack(GEOMETRY, DROP[[0] * drops], "rsim")]


def heard(g):
    """[B, 2]: each user's power, which is about 1 for a good design."""
    return 1e12 * g[0].abs().square().sum(2)


@pytest.fixture(scope="module")
def most_heard():
    return ts.maximize(lambda g: heard(g)[:, 0], repeated(1)).value.item()


def test_the_scale_and_the_offset_of_a_function_do_not_matter(most_heard):
    scale = torch.tensor([1e-12, 1e12, 1e-100, 1e100, 1, 1, 1], dtype=torch.float64)
    offset = torch.tensor([0, 0, 0, 0, 1e4, -1e4, -most_heard], dtype=torch.float64)
    found = ts.maximize(
        lambda g, scale, offset: scale * heard(g)[:, 0] + offset,
        repeated(7),
        data={"scale": scale, "offset": offset},
    )
    np.testing.assert_allclose((found.value - offset) / scale, most_heard, rtol=1e-3)
    assert set(found.status) == {"converged"}


def test_the_scale_of_each_constraint_does_not_matter(most_heard):
    def constraints(g, scale):
        first, second = heard(g).unbind(1)
        return scale * torch.stack([second - 0.5 * first, 0.6 * first - second], 1)

    scale = [[1, 1], [1e-12, 1e12], [1e12, 1e-12]]
    found = ts.maximize(
        lambda g, scale: heard(g)[:, 0], repeated(3), {"scale": scale}, constraints=constraints
    )
    assert found.feasible.all() and (found.constraints >= 0).all()
    assert 0.3 * most_heard < found.value[0] < 0.99 * most_heard
    np.testing.assert_allclose(found.value, found.value[0].item(), rtol=5e-3)


def test_limits_that_are_inactive_tight_deep_or_out_of_reach(most_heard):
    share = torch.tensor([1e3, 1e-2, 1e-5, 1e-8, -1], dtype=torch.float64)
    found = ts.maximize(
        lambda g, limit: heard(g)[:, 0],
        repeated(5),
        data={"limit": share * most_heard},
        constraints=lambda g, limit: (limit - heard(g)[:, 1])[:, None],
    )
    assert found.status == (*["converged"] * 4, "constraints not met")
    assert found.feasible.tolist() == [True] * 4 + [False]
    leak = [1e12 * np.linalg.norm(plain_links.cascades(found, d)[0][1]) ** 2 for d in range(5)]
    leak = np.array(leak) / most_heard
    assert (leak[:4] <= share[:4].numpy()).all()
    assert leak[1] > 0.9 * share[1]  # no more is given up than the limit asks for
    assert leak[4] < 1e-3  # it comes as near as it can
    assert found.value[0].item() == pytest.approx(most_heard, rel=1e-3)
    assert (found.value[1:4] > 0.6 * most_heard).all()


def test_a_steep_constraint_that_begins_far_off_is_met_and_no_more(most_heard):
    """Its unit must shrink by orders of magnitude, as that of a Cramér–Rao bound does."""
    found = ts.maximize(
        lambda g: -heard(g)[:, 0],
        repeated(1),
        constraints=lambda g: 1 - (0.9 * most_heard / heard(g)[:, :1]) ** 10,
    )
    assert found.status == ("converged",)
    assert -found.value.item() == pytest.approx(0.9 * most_heard, rel=2e-3)


def test_free_variables_of_every_form_reach_their_optimum(most_heard):
    def value(g, real, waves, scalar):
        off = (real - 3).square().sum(1) + (waves - 1j).abs().square().sum((1, 2))
        return heard(g)[:, 0] / most_heard - off - (scalar + 2) ** 2

    free = {
        "real": np.ones((2, 40), np.float32),  # longer than a row of the driver's points
        "waves": torch.ones(2, 2, 3, dtype=torch.cfloat).conj(),
        "scalar": [1, 0],
    }
    found = ts.maximize(value, repeated(2), free=free)
    for name, best in {"real": 3, "waves": 1j, "scalar": -2}.items():
        assert found.free[name].shape == np.shape(free[name])
        np.testing.assert_allclose(found.free[name], best, atol=0.02)
    assert (found.value > 0.98).all()


def test_free_variables_may_have_any_size_and_begin_far_from_it(most_heard):
    def value(g, x, best):
        return heard(g)[:, 0].log() - (x.square() / best**2).log().square()

    best = torch.tensor([1e-12, 1e12, 1e4, 1e-3], dtype=torch.float64)
    found = ts.maximize(value, repeated(4), {"best": best}, {"x": [3e-12, 3e11, 1, 1]})
    np.testing.assert_allclose(found.free["x"].abs(), best, rtol=0.02)
    np.testing.assert_allclose(found.value.exp(), most_heard, rtol=0.02)


@pytest.mark.parametrize("effort", [1, 0.01], ids=["with a race", "with one trial"])
def test_a_precoder_of_zeros_grows_to_its_limit(effort):
    (stack,) = repeated(2)
    found = ts.maximize(
        lambda g, w, watts: ts.rates(g[0], w).sum(1),
        [stack.replace(propagation="dipoles")],
        data={"watts": [0.3, 30]},
        free={"w": torch.zeros(2, 2, 2, dtype=torch.cdouble)},
        constraints=lambda g, w, watts: (watts - w.abs().square().sum((1, 2)))[:, None],
        effort=effort,
    )
    assert set(found.status) == {"converged"} and (found.value > 1).all()
    sent = found.free["w"].abs().square().sum((1, 2)) / torch.tensor([0.3, 30])
    assert (sent <= 1).all() and (sent > 0.97).all()


def test_a_start_exactly_on_its_limit_is_feasible():
    found = ts.maximize(
        lambda g, p: ts.uplink_rates(g[0], p).sum(1),
        repeated(3),
        free={"p": [[20, 20], [20, 3], [7, 20]]},
        constraints=lambda g, p: 20 - p,
        max_iterations=0,
    )
    assert found.feasible.all()


def test_indices_and_masks_stay_what_they_are(most_heard):
    def value(g, user, counts):
        return heard(g).gather(1, user[:, None])[:, 0].where(counts, 0)

    found = ts.maximize(value, repeated(1), {"user": np.array([0]), "counts": np.array([True])})
    assert found.value.item() == pytest.approx(most_heard, rel=1e-3)


@pytest.mark.parametrize("init", [None, [None]], ids=["default", "given"])
def test_a_start_without_a_slope_is_not_called_converged(init):
    found = ts.maximize(lambda g: (heard(g)[:, 0] - 1e6).relu(), repeated(1), init=init)
    assert found.status == ("stalled",) and "no slope" in str(found)


def test_a_function_may_be_best_at_its_start_or_end_on_a_plateau(most_heard):
    flat = ts.maximize(lambda g: heard(g)[:, 0], repeated(1), max_iterations=0).channels[0]
    kept = ts.maximize(
        lambda g, flat: -(g[0] - flat).abs().square().sum((1, 2)), repeated(1), {"flat": flat}
    )
    assert kept.status == ("converged",) and not kept.phases[0].any()
    capped = ts.maximize(lambda g: heard(g)[:, 0].clamp(max=0.7 * most_heard), repeated(1))
    assert capped.status == ("converged",) and capped.value == 0.7 * most_heard


def test_a_region_of_nan_gives_no_nan_result(most_heard):
    def value(g):
        share = heard(g)[:, 0] / most_heard
        return share + 1e-3 * (0.7 - share).sqrt()

    found = ts.maximize(value, repeated(1))
    assert found.history.isfinite().all()
    assert found.status == ("stalled",) or found.value > 0.69


def test_an_error_on_the_way_says_what_to_do():
    with pytest.raises(ValueError, match=r"(?s)expected finite.*must take any free variables"):
        ts.maximize(
            lambda g, p: -ts.uplink_rates(g[0], 10 * p.log10()).sum(1),
            repeated(1),
            free={"p": [[100.0, 100.0]]},
            constraints=lambda g, p: p,
        )


PER_DROP = torch.tensor([1.0, 2.0, 3.0])
BAD_FUNCTIONS = [
    (lambda g: heard(g), r"expected a function that gives a real tensor \[B=3\].*\[3, 2\]"),
    (lambda g: heard(g).sum(), r"real tensor \[B=3\].*got torch.float64 \[\]"),
    (lambda g: g[0][:, 0, 0], "real tensor.*complex128"),
    (lambda g: 1.0, "real tensor.*got float"),
    (lambda g: heard(g)[:, 0].detach(), "without a gradient"),
    (lambda g: heard(g)[:, 0] / torch.tensor([1, 0, 1]), "a finite number.*inf in drop 1"),
    (lambda g: (-heard(g)[:, 0]).sqrt(), "a finite number.*nan in drop 0"),
    (lambda g: (0 * heard(g)[:, 0]).sqrt(), "a finite gradient"),
    (lambda g: heard(g)[:, 0] * PER_DROP, "any selection of drops.*in data"),
    (lambda g: heard(g)[:, 0] * PER_DROP[: len(g[0])], "its own drop only"),
    (lambda g: heard(g)[:, 0] / heard(g).sum(), "its own drop only"),
]


@pytest.mark.parametrize(("value", "message"), BAD_FUNCTIONS)
def test_a_bad_function_is_refused_before_the_work(value, message):
    with pytest.raises(ValueError, match=f"^value.*{message}"):
        ts.maximize(value, repeated(3), max_iterations=0)


BAD_CONSTRAINTS = [
    (lambda g: heard(g)[:, 0], r"\[B=3, C\].*\[3\]"),
    (lambda g: heard(g) > 1, "real tensor.*bool"),
    (lambda g: heard(g).detach(), "without a gradient"),
    (lambda g: (-heard(g)).log(), "a finite number"),
    (
        lambda g: heard(g) * torch.tensor([1, 1e-7]) ** torch.ones(len(g[0]), 1).cumsum(0),
        "own drop",
    ),
]


@pytest.mark.parametrize(("constraints", "message"), BAD_CONSTRAINTS)
def test_bad_constraints_are_refused_before_the_work(constraints, message):
    with pytest.raises(ValueError, match=f"^constraints.*{message}"):
        ts.maximize(
            lambda g: heard(g)[:, 0], repeated(3), constraints=constraints, max_iterations=0
        )
