import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchsim import Geometry, load_channel

H = [[1.5e-6 + 2e-6j, -2.5e-7, 0.5j], [3.25, -1 - 1.5j, 4e-3]]
WRITEMATRIX = "1.5e-06+2e-06i,-2.5e-07+0i,0+0.5i\n3.25+0i,-1-1.5i,0.004+0i\n"
SPELLINGS = {
    "writematrix": WRITEMATRIX,
    "utf-16 and tabs": WRITEMATRIX.replace(",", "\t").encode("utf-16"),
    "decimal commas": WRITEMATRIX.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": WRITEMATRIX.replace(",", " ").replace(".", ","),
    "padded": WRITEMATRIX.replace(",", ", "),
    "as displayed": WRITEMATRIX.replace(",", "    ").replace("+", " + "),
    "title and comments": f'"Site 2, seen from 5 m\n% by hand\n\n{WRITEMATRIX}# end\n',
    "writetable": "H1,H2,H3\n" + WRITEMATRIX,
    "margins": "".join(f",{line},,\r\n" for line in WRITEMATRIX.splitlines()),
}


def load(folder, content, name="h.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_channel(folder / name, **options).matrix[0].tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_matrix(tmp_path, spelling):
    assert load(tmp_path, SPELLINGS[spelling]) == H


@given(
    arrays(
        complex,
        st.tuples(st.integers(1, 3), st.integers(2, 3)),
        elements=st.complex_numbers(max_magnitude=1e9),
    ),
    st.sampled_from(" ,;\t"),
    st.booleans(),
)
def test_what_numpy_saves_comes_back_exactly(tmp_path_factory, h, delimiter, real):
    path, h = tmp_path_factory.mktemp("text") / "h.txt", h.real if real else h
    np.savetxt(path, h, delimiter=delimiter, header="my channel")
    np.testing.assert_array_equal(load_channel(path).matrix[0], h)


@pytest.mark.parametrize("name", ["h.mat", "h.dat"])
def test_matlabs_save_ascii(tmp_path, name):
    content = "   1.0000000e+00  -2.5000000e-07\n  -3.0000000e+00   4.0000000e+00\n"
    assert load(tmp_path, content, name) == [[1, -2.5e-7], [-3, 4]]


def test_columns_are_one_user_or_its_real_and_imaginary_parts(tmp_path):
    line = Geometry(atoms=(3, 1))
    assert load(tmp_path, "1.5\n2\n3\n", geometry=line) == [[1.5, 2, 3]]
    assert load(tmp_path, "1.5 1\n2 0\n3 -1\n", axes="nc") == [[1.5 + 1j, 2, 3 - 1j]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WRITEMATRIX.replace("0+0.5i", "NaN"), "line 1, cell 3: expected a finite number"),
        ("NaN,NaN,NaN\n" + WRITEMATRIX, "line 1, cell 1"),
        ("#DIV/0!,1.5,2\n" + WRITEMATRIX, "line 1, cell 1"),
        (WRITEMATRIX.replace("-1-1.5i", ""), "line 2, cell 2"),
        (WRITEMATRIX + "1.5,2\n", "line 3: expected 3 numbers as in line 1, got 2"),
        ("0,1,2\n" + WRITEMATRIX, "line 1.*the columns' numbers"),
        ("0,1.5,2\n1,2.5,3\n", "first column looks like labels"),
        ("power,aoa,delay\n" + WRITEMATRIX, "got the columns power, aoa, delay"),
        ("nothing here\n", "begins 'nothing here'"),
    ],
)
def test_an_unclear_file_gets_its_cause_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)
