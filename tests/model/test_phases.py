import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchsim import quantize


@given(st.floats(-20, 20), st.integers(1, 5))
def test_quantize_gives_the_nearest_level(phase, bits):
    levels = 2 * np.pi * np.arange(2**bits) / 2**bits
    found = quantize([phase], bits).item()
    assert np.isclose(found, levels).any()
    distances = abs(np.exp(1j * np.append(levels, found)) - np.exp(1j * phase))
    assert distances[-1] <= distances.min() + 1e-12
