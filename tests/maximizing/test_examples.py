"""The examples and the manual's page run, and plain NumPy agrees with what they show."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import plain
import plain_links
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[2]


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name):
        variables = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        pyplot.close(variables["figure"])
        assert Path(f"{name}.png").exists()
        return SimpleNamespace(**variables)

    monkeypatch.chdir(tmp_path)
    return run


def test_holographic_mimo(example):
    run = example("holographic_mimo")
    for found in run.found.values():
        assert not found.notes
        for drop, power in enumerate(run.POWER_DBM):
            sender, receiver = plain_links.cascades(found, drop)
            link = receiver.T @ np.diag(run.gain[drop]) @ sender
            assert found.value[drop].item() == pytest.approx(plain_links.capacity(link, power))
    rigid, morphing = run.found.values()
    assert (rigid.value > rigid.history[:, 0] + 2).all() and (morphing.value > rigid.value).all()


def test_cell_free(example):
    found = example("cell_free").found
    for drop, w in enumerate(found.free["w"].numpy()):
        rates = plain.rates(np.hstack(plain_links.cascades(found, drop)), np.vstack(w), -104)
        assert found.value[drop].item() == pytest.approx(rates.sum()) and rates.sum() > 10
        used = np.linalg.norm(w, axis=(1, 2)) ** 2 / [0.4, 0.2, 0.1]
        assert (used <= 1).all() and (used > 0.98).all()


def test_uplink(example):
    run = example("uplink")
    for drop, least in enumerate(run.MIN_RATES.numpy()):
        (g,) = plain_links.cascades(run.found, drop)
        rates = plain_links.uplink_rates(g, 20 - run.found.free["back_off"][drop].numpy() ** 2)
        assert run.found.value[drop].item() == pytest.approx(rates.sum()) and rates.min() >= least
    assert run.found.value[0] > run.found.value[-1] > 5


def test_multi_antenna_users(example):
    run = example("multi_antenna_users")
    for found in run.found.values():
        (g,) = plain_links.cascades(found, 0)
        w = found.free["w"][0].numpy()
        w = w / np.linalg.norm(w) / np.sqrt(plain_links.watts(-104))
        total = 0
        for user, rows in enumerate(np.split(g, 2)):
            own = rows @ w[user]
            other = rows @ w[1 - user]
            rest = np.eye(len(rows)) + other @ other.conj().T
            gains = np.linalg.eigvalsh(own.conj().T @ np.linalg.solve(rest, own))
            total += np.log2(1 + gains).sum()
        assert found.value[0].item() == pytest.approx(total)
    one, two, four = (found.value.mean() for found in run.found.values())
    assert 10 < one < two < four


def test_isac(example):
    """The bound is taken from the whole Fisher matrix of θ and α, with an exact derivative."""
    run = example("isac")
    found = run.found
    x = np.array(plain.points(run.GEOMETRY, np.zeros((2, 36)))[-1])[:, 0]
    for drop, least in enumerate(run.MIN_RATES.numpy()):
        w = found.free["w"][drop].numpy()
        w = w / np.linalg.norm(w)
        field = plain.transfer(run.GEOMETRY, found.phases[0][drop], found.morph[0][drop])
        *users, target = np.exp(-2j * np.pi * np.sin([-0.7, 0.6, 0.1])[:, None] * x)
        assert plain.rates(run.USER_GAIN * np.array(users) @ field, w, -104).min() > least - 1e-9
        a = target @ field @ w
        by_angle = (-2j * np.pi * np.cos(0.1) * x * target) @ field @ w
        slopes = np.stack([by_angle, a, 1j * a], 1)
        bound = np.linalg.inv(2 * run.ECHO_SNR * (slopes.conj().T @ slopes).real)[0, 0]
        assert found.value[drop].item() * bound == pytest.approx(1, rel=0.02)
        assert np.linalg.norm(a) ** 2 > 0.95 * run.MIN_BEAM
    assert found.feasible.all() and found.value[0] > found.value[-1] > 100 * found.history[-1, 0]


def test_the_python_in_the_manual_runs():
    page = (ROOT / "docs" / "maximize.md").read_text("utf-8")
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    found = variables["found"]
    assert found.feasible.all() and (found.value > found.history[:, 0]).all()
