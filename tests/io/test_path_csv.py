import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsim import load_channel

SAMPLE = (Path(__file__).parent / "fixtures" / "paths.csv").read_text()
HEADER, *ROWS = SAMPLE.splitlines()
GAIN = [[[1.5e-6 + 2e-6j, -2.5e-7 - 1e-7j], [3e-6, 0]], [[-4e-6j, 0], [1e-6 + 1e-6j, 0]]]
AZIMUTH = np.radians([[[30.5, -45], [120, 0]], [[60, 0], [90, 0]]])
ZENITH = [[[1.25, 1.5], [0.75, 0]], [[1.125, 0], [2.5, 0]]]
EUROPEAN = SAMPLE.replace(",", ";").replace(".", ",")


def load(folder, content, **options):
    path = folder / "paths.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_channel(path, **options)


def titled(header):
    return "\n".join([header, *ROWS])


SPELLINGS = {
    "plain": SAMPLE,
    "utf-8 mark": SAMPLE.encode("utf-8-sig"),
    "utf-16": SAMPLE.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": SAMPLE.encode("utf-16-be"),
    "utf-32": SAMPLE.encode("utf-32"),
    "code page": titled("Drop,User,Path,Gain,Azimuth (°),Zenith [rad]").encode("cp1252"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "capitals": SAMPLE.upper(),
    "blank rows": "\n\n" + SAMPLE.replace("\n", "\n,,,,,\n \n"),
    "title": "Gain, azimuth and zenith of each user path\n\n" + SAMPLE,
    "title with a lone quote": '"Site 2, 5 m mast\n' + SAMPLE,
    "old line ends": SAMPLE.replace("\n", "\r"),
    "spaces under a comment": "# " + SAMPLE.replace(",", " "),
    "wrapped title": SAMPLE.replace("azimuth_deg", '"Azimuth\n(deg)"'),
    "spaces": SAMPLE.replace(",", "   "),
    "padded cells": SAMPLE.replace(",", " ,\u00a0").replace("06+", "06 + "),
    "python's complex": SAMPLE.replace("1.5e-06+2e-06i", "(1.5e-06+2e-06j)"),
    "numpy's header and signs": "# " + SAMPLE.replace("07-1e", "07+-1e"),
    "minus sign": SAMPLE.replace("-", "\u2212"),
    "other columns": "\n".join(f"{i or 'note'},{r}," for i, r in enumerate([HEADER, *ROWS])),
    "joined files": "\n".join([HEADER, *ROWS[:3], "\ufeff" + HEADER, *ROWS[3:]]),
    "other row order": "\n".join([HEADER, *ROWS[:1:-1], *ROWS[:2]]),
    "padding rows": SAMPLE + "2,2,2,NaN,NaN,NaN\n",
    "empty padding rows": SAMPLE + "2,2,2,,,\n",
    "code fence": f"```csv\n{SAMPLE}```",
    "stray zero byte": SAMPLE.replace("30.5", "30.5\0"),
    "complex cells kept as text": SAMPLE.replace(",", ";")
    .replace("30.5", "30,5")
    .replace("1.125", "1.1250"),
    "comments": SAMPLE + "# traced on Monday\n#end\n",
    "labels as floats": SAMPLE.replace("1,1,2,", "1.0,1.0,2.0,"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_paths(tmp_path, spelling):
    channel = load(tmp_path, SPELLINGS[spelling])
    np.testing.assert_array_equal(channel.gain, GAIN)
    np.testing.assert_allclose(channel.azimuth, AZIMUTH, rtol=1e-15)
    np.testing.assert_array_equal(channel.zenith, ZENITH)


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("gain_re,gain_im", "0,0.1"),
        ("Gain (dB),Phase (deg)", "-20,90"),
        ("gain,phase_rad", f"0.1,{4.5 * math.pi}"),
    ],
)
def test_forms_of_the_gain(tmp_path, titles, cells):
    channel = load(tmp_path, f"user,{titles},azimuth_rad,zenith_rad\nAnn,{cells},1,2")
    np.testing.assert_allclose(channel.gain, [[[0.1j]]], atol=1e-15)


def test_numbered_users_sort_by_value_and_named_ones_keep_their_order(tmp_path):
    table = "user,gain,azimuth_rad,zenith_rad\n{},1,0,0\n{},2,0,0"
    assert load(tmp_path, table.format(10, 9)).gain.flatten().tolist() == [2, 1]
    assert load(tmp_path, table.format("Zoe", "Al")).gain.flatten().tolist() == [1, 2]


def test_a_name_in_two_encodings_is_one_user(tmp_path):
    row = "Zoë,1,0,0\n"
    content = b"user,gain,azimuth_rad,zenith_rad\n" + row.encode() + row.encode("cp1252")
    assert load(tmp_path, content).gain.tolist() == [[[1, 1]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SAMPLE.replace("azimuth_deg", "azimuth_rad"), "line 2, azimuth_rad.*looks like degrees"),
        (SAMPLE.replace("azimuth_deg", "azimuth"), "'azimuth' has no unit"),
        (SAMPLE.replace("zenith", "elevation"), "expected a column zenith_rad or zenith_deg"),
        (SAMPLE.replace("gain", "gain_db"), "gain in one form"),
        (SAMPLE.replace("path", "user"), "one user column"),
        (SAMPLE.replace(".", ","), "line 2.*decimal commas need semicolons"),
        (EUROPEAN.replace("1,125", "1.125"), "one decimal mark.*'1.125' in line 5"),
        (SAMPLE.replace("0.75", ""), "line 4, zenith_rad: expected a finite number"),
        (SAMPLE.replace("0.75", "1e999"), "line 4, zenith_rad: expected a finite number"),
        (SAMPLE.replace("0.75", "0 75"), "line 4, zenith_rad: expected a finite number"),
        (SAMPLE.replace("0.75", "1+2i"), "line 4, zenith_rad: expected a real number"),
        (SAMPLE.replace("1,2,1,", "1,,1,"), "line 4, user"),
        (SAMPLE + ROWS[0], "line 7: the same drop, user and path as line 2"),
        ("\n".join([HEADER, *ROWS[:4]]), "drop 2 has no row for user 2"),
        (SAMPLE.replace("\n", ',"note\n', 2).replace('"', "", 1), "line 2: a quotation mark"),
        (SAMPLE.replace("-45", "(45)"), "line 3, azimuth_deg: expected a finite number"),
        (SAMPLE + "Total,6,6,1,255,7", "line 7.*row of totals"),
        ("user,gain,azimuth_rad,zenith_rad\nAl,1,0,0\nChecked,,,", "line 3, gain"),
        (titled(HEADER + "\n,,,,deg,rad"), "line 2.*units belong in the header"),
        (HEADER, "one row per path"),
        ("\n".join(ROWS), "expected a header"),
        (SAMPLE.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_an_unclear_file_gets_its_cause_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_options_for_arrays_are_refused(tmp_path):
    with pytest.raises(ValueError, match="do not apply to a CSV"):
        load(tmp_path, SAMPLE, axes="knb")


angles = st.floats(-math.pi, math.pi)
paths = st.tuples(st.complex_numbers(max_magnitude=1e6), angles, angles)


@given(st.lists(st.lists(paths, min_size=1, max_size=3), min_size=1, max_size=3), st.booleans())
def test_written_paths_come_back_exactly(tmp_path_factory, users, european):
    lines = ["user,gain,azimuth_rad,zenith_rad"]
    lines += [f"{k},{g},{a},{z}" for k, own in enumerate(users) for g, a, z in own]
    text = "\n".join(lines)
    text = text.replace(",", ";").replace(".", ",") if european else text
    channel = load(tmp_path_factory.mktemp("csv"), text)
    for k, own in enumerate(users):
        parts = (part[0, k].tolist() for part in (channel.gain, channel.azimuth, channel.zenith))
        padding = [(0, 0, 0)] * (channel.gain.shape[2] - len(own))
        assert list(zip(*parts, strict=True)) == own + padding
