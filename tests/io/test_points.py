import numpy as np
import pytest

from torchsim import load_channel

POSITIONS = [[[-2.5, 10, 0], [2, 12, 1]], [[0, 5, 0], [1, 6, -1]]]
GAIN = [[1, 0.5j], [2, -1]]
TABLE = """drop,user,x,y,z,gain
0,0,-2.5,10,0,1
0,1,2,12,1,0.5i
1,1,1,6,-1,-1
1,0,0,5,0,2
"""


def load(folder, text, **options):
    (folder / "users.csv").write_text(text, encoding="utf-8")
    return load_channel(folder / "users.csv", **options)


def test_points_as_a_table(tmp_path):
    channel = load(tmp_path, TABLE)
    assert (channel.positions.tolist(), channel.gain[..., 0].tolist()) == (POSITIONS, GAIN)
    bare = load(tmp_path, "Z (λ);Y (λ);X (λ)\n0;10;-2,5\n1;12;2\n")
    assert (bare.positions.tolist(), bare.gain.tolist()) == (POSITIONS[:1], [[[1], [1]]])


def test_points_as_arrays(tmp_path):
    path = tmp_path / "users.npz"
    np.savez(path, positions=np.moveaxis(POSITIONS, 0, -1), gain=np.transpose(GAIN))
    channel = load_channel(path, axes="knb")
    assert (channel.positions.tolist(), channel.gain[..., 0].tolist()) == (POSITIONS, GAIN)


def test_positions_beside_another_channel_are_read_only_on_request(tmp_path):
    path = tmp_path / "users.npz"
    np.savez(path, positions=POSITIONS[0], H=np.ones((2, 4), complex))
    with pytest.raises(ValueError, match="several arrays"):
        load_channel(path)
    assert load_channel(path, "positions").positions.tolist() == POSITIONS[:1]
    assert load(tmp_path, "user,x,y,z,gain,azimuth_rad,zenith_rad\n0,1,2,3,1,0,0").positions is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace(",x,", ",x (m),"), {}, "x in wavelengths"),
        (TABLE.replace("gain", "gain_db"), {}, "complex gain.*'gain_db'"),
        (TABLE.replace("2,12", "2,-12"), {}, "y > 0.*point 1 of drop 0"),
        (TABLE.replace("2,12", "2i,12"), {}, "line 3, x: expected a real number"),
        (TABLE.replace("0,1,2", "0,0,2"), {}, "line 3: expected one row for each user"),
        (TABLE + "1,2,0,5,0,1", {}, "drop 0 has no row for user 2"),
        ("x,y,z", {}, "one row per point"),
        (TABLE, {"conjugate": True}, "conjugate does not apply"),
    ],
)
def test_an_unclear_table_gets_its_cause_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text, **options)
