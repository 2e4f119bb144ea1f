import math

import pytest
import torch

from torchsim.problem._score import is_better


@pytest.mark.parametrize(
    ("new", "old", "better"),
    [
        ((0, 1), (0.1, 9), True),
        ((0.1, 9), (0, 1), False),
        ((0.1, 1), (0.2, 9), True),
        ((0, 2), (0, 1), True),
        ((0, 1), (0, 1), False),
        ((0, math.nan), (0.1, 1), False),
    ],
)
def test_a_smaller_shortfall_comes_before_a_higher_merit(new, old, better):
    assert is_better(*torch.tensor([*new, *old], dtype=torch.float64)[:, None]).item() == better
