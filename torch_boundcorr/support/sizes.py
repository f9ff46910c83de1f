"""Read an argument that is a count."""

import operator
from typing import Any

__all__ = ["read_dim", "read_integer"]

MAX_DIM = 500


def read_integer(argument: str, value: Any, least: int) -> int:
    try:
        integer = operator.index(value)
    except TypeError:
        integer = None
    if integer is None or isinstance(value, bool) or integer < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, but is {value!r}")
    return integer


def read_dim(value: Any) -> int:
    dim = read_integer("dim", value, least=1)
    if dim > MAX_DIM:
        raise ValueError(f"dim is {dim}, above the limit of {MAX_DIM}")
    return dim
