"""MATLAB's files up to version 7, through SciPy."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchsim.io._guards import check_values
from torchsim.io._matlab_headers import Variable, check_claims, list_variables
from torchsim.io._stored import NUMERIC_KINDS, Budget, Cell, Node, Stored, only


@contextmanager
def open_matlab(path: Path, wanted: str | None) -> Iterator[Node]:
    """The file's variables; cells and structs are looked into unless another one is `wanted`."""
    listed = list_variables(path)
    budget = Budget()
    variables: dict[str, Node] = {}
    for name in only(wanted, list(listed)):
        variable = listed[name]
        if variable is None:
            variables[name] = None
        elif variable.is_container:
            check_values(name, variable.shape)
            variables[name] = _node(_values(path, variable), budget, 0)
        else:
            variables[name] = Stored(variable.shape, partial(_values, path, variable))
    yield variables


def _values(path: Path, variable: Variable) -> np.ndarray:
    check_claims(path, variable)
    return scipy.io.loadmat(path, appendmat=False, variable_names=[variable.name])[variable.name]


def _node(value: Any, budget: Budget, depth: int) -> Node:
    if type(value) is not np.ndarray:
        return None
    if value.dtype.kind in NUMERIC_KINDS:
        return Stored(value.shape, lambda: value)
    fields = value.dtype.names
    if fields is None and value.dtype.kind != "O":
        return None
    budget.spend(value.size * len(fields or [0]), depth)
    items: list[Node] = [
        {field: _node(item[field], budget, depth + 1) for field in fields}
        if fields
        else _node(item, budget, depth + 1)
        for item in value.ravel(order="F")
    ]
    return items[0] if fields and len(items) == 1 else Cell(value.shape, items)
