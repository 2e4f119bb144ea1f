import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchsim
from torchsim import Geometry, channel_from_deepmimo, channel_from_rays

GEOMETRY = Geometry(layers=1, atoms=(3, 2), antennas=1)
turns = st.tuples(*[st.floats(-3, 3)] * 3)


@given(turns, st.floats(-3, 3), st.floats(0, 3.1))
def test_a_ray_matches_the_distances_to_a_far_user(orientation, azimuth, zenith):
    """The way from each atom to the user must count as it does in a gap: exp(+j2πd)."""
    heights = np.random.default_rng(0).uniform(-0.5, 0.5, 6)
    x, _, z = np.array(plain.points(GEOMETRY, [heights])[1]).T
    atoms = Rotation.from_euler("ZYX", orientation).apply(np.stack([heights, -x, z], 1))
    distance = 1e7 + 0.3
    user = distance * Rotation.from_euler("ZY", [azimuth, zenith]).apply([0, 0, 1])
    traced = np.exp(-2j * np.pi * distance)
    channel = channel_from_rays(
        [[traced]], [[azimuth]], [[zenith]], orientation, geometry=GEOMETRY, keep_behind=True
    )
    expected = np.exp(2j * np.pi * np.linalg.norm(user - atoms, axis=1))
    np.testing.assert_allclose(channel.response(GEOMETRY, heights)[0, 0], expected, atol=1e-5)


def test_deepmimo_units_padding_and_rotation():
    power, phase = [[-100, -120], [-80, np.nan]], [[90, -180], [30, np.nan]]
    azimuth, zenith = [[50, 100], [70, np.nan]], [[95, 80], [120, np.nan]]
    arrays = (torch.tensor(part, dtype=torch.float32) for part in (power, phase, azimuth, zenith))
    channel = channel_from_deepmimo(*arrays, rotation=(10, -20, 60))
    gain = [[1e-5j, -1e-6], [1e-4 * np.exp(1j * np.pi / 6), 0]]
    angles = (np.radians(np.nan_to_num(part)) for part in (azimuth, zenith))
    expected = channel_from_rays(gain, *angles, np.radians([60, -20, 10]))
    heights = np.linspace(0, 0.5, 6)
    np.testing.assert_allclose(
        channel.response(GEOMETRY, heights), expected.response(GEOMETRY, heights), rtol=1e-10
    )
    np.testing.assert_allclose(channel.gain[0], np.conj(gain), atol=1e-18)


def test_rays_behind_the_surface_are_blocked():
    rays = [[1, 1, 1]], [[0.1, 3.0, np.pi / 2]], [[1.5] * 3]
    assert channel_from_rays(*rays).gain.flatten().tolist() == [1, 0, 1]
    assert channel_from_rays(*rays, (np.pi, 0, 0)).gain.flatten().tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="every ray leaves behind"):
        channel_from_rays([[1]], [[3.0]], [[1.5]])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (channel_from_rays, ([[1]], [[45]], [[1]]), "azimuth.*degrees"),
        (channel_from_rays, ([[1]], [[0]], [[1]], (90, 0, 0)), "orientation.*degrees"),
        (channel_from_rays, ([[1]], [[0]], [[1]], (0, 0)), "orientation: expected three"),
        (channel_from_rays, ([[1]], [[np.nan]], [[1]]), "azimuth: expected finite"),
        (channel_from_rays, ([[1], [1, 2]], [[0]], [[1]]), "gain: expected a rectangular"),
        (channel_from_deepmimo, ([[-90]], [[0, 0]], [[0]], [[90]]), "phase: expected the shape"),
        (channel_from_deepmimo, ([[-90]], [[0]], [[0]], [[np.nan]]), "aod_el: expected finite"),
        (channel_from_deepmimo, ([-90], [0], [0], [90]), "power: expected shape"),
    ],
)
def test_wrong_arrays(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_the_example_runs_and_sionnas_rays_and_matrix_agree(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "ray_tracers.py"))
    from_rays = example["sionna_rays"].response(example["geometry"])
    np.testing.assert_allclose(from_rays, example["sionna_matrix"].matrix, rtol=1e-9)
    rates = [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()]
    assert len(rates) == 3 and min(rates) > 1


def test_a_user_whose_rays_all_leave_backwards_is_named():
    with pytest.warns(UserWarning, match="1 user.*user 1 in drop 0") as caught:
        channel_from_rays([[1, 1], [1, 1], [0, 0]], [[0, 3], [3, -3], [3, 3]], [[1.5] * 2] * 3)
    assert caught[0].filename == __file__


def documented(function, **names):
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    (block,) = [text for text in re.findall(r"```python\n(.*?)```", page, re.S) if function in text]
    names["torchsim"] = torchsim
    exec(block, names)
    return names["channel"]


def assert_same_channel(found, expected):
    errors = np.linalg.norm(found[0].numpy() - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 1e-5


@pytest.mark.parametrize(
    ("atoms", "name"), [((6, 6), "flat_6x6"), ((4, 3), "flat_4x3"), ((6, 6), "moved")]
)
def test_the_documented_call_gives_sionnas_own_array_channel(cases, atoms, name):
    case, geometry = np.load(cases / "sionna_street.npz"), Geometry(atoms=atoms)
    angles = {key: torch.tensor(case[key]) for key in ("phi_t", "theta_t")}
    paths = SimpleNamespace(cir=lambda **_: (case["a"], None), **angles)
    channel = documented(
        "channel_from_rays", paths=paths, orientation=case["orientation"], geometry=geometry
    )

    def in_our_order(values):
        grid = values.reshape(-1, *atoms)[:, ::-1, ::-1]
        return grid.transpose(0, 2, 1).reshape(len(grid), -1)

    heights = in_our_order(case["positions_moved"][:, 0]) if name == "moved" else None
    assert_same_channel(channel.response(geometry, heights), in_our_order(case[f"h_{name}"]).conj())


def test_the_documented_call_gives_deepmimos_own_array_channel(cases):
    case, geometry = np.load(cases / "deepmimo_street.npz"), Geometry()
    names = {"picks": [[0, 1, 2, 3]], "rotation": case["rotation"], "geometry": geometry}
    channel = documented("channel_from_deepmimo", dataset=SimpleNamespace(**case), **names)
    expected = case["h"].reshape(-1, 6, 6)[:, :, ::-1].reshape(-1, 36).conj()
    assert_same_channel(channel.response(geometry), expected)
