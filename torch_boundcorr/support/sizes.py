"""Read an argument that is a count."""

import operator
from contextlib import suppress
from typing import Any

__all__ = ["read_dim", "read_integer"]

MAX_DIM = 500


def read_integer(argument: str, value: Any, least: int) -> int:
    with suppress(TypeError):
        if operator.index(value) >= least and not isinstance(value, bool):
            return operator.index(value)
    raise ValueError(f"{argument} must be an integer of at least {least}, but is {value!r}")


def read_dim(value: Any) -> int:
    dim = read_integer("dim", value, least=1)
    if dim > MAX_DIM:
        raise ValueError(f"dim is {dim}, above the limit of {MAX_DIM}")
    return dim
