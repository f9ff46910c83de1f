"""Turn what users hold (lists, arrays, tensors, frames) into float64 arrays in the variables' order."""

import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..internals import making_constants, to_numpy
from .core import Array

__all__ = ["aligned", "is_frame", "is_series", "read_names", "to_array"]


def is_frame(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_series(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].Series)


def to_array(argument: str, value: Any) -> Array:
    """``value`` as float64, with NaN for anything missing."""
    if value is None or isinstance(value, (int, float)):
        return np.array(value, dtype=np.float64)
    if isinstance(value, torch.Tensor):
        return _from_tensor(argument, value)
    if is_frame(value):
        columns = [to_array(argument, column) for _, column in value.items()]
        return np.array(columns).T
    if is_series(value):
        present = value.notna().to_numpy()
        array = np.full(len(value), np.nan)
        array[present] = to_array(argument, value[present].to_numpy())
        return array
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, to_array(argument, value.data))
    if isinstance(value, (np.ndarray, np.generic)):
        if value.dtype in (np.float16, np.float32):
            return _from_tensor(argument, torch.from_numpy(np.array(value)))
        if value.dtype.kind in "biuf":
            return np.array(value, dtype=np.float64)
        return to_array(argument, value.tolist())
    if isinstance(value, (list, tuple, range)):
        rows = [item if type(item) is float else to_array(argument, item) for item in value]
        shapes = {getattr(row, "shape", ()) for row in rows}
        if len(shapes) > 1:
            raise ValueError(f"{argument} has rows of different shapes: {sorted(shapes)}")
        return np.array(rows, dtype=np.float64)
    if isinstance(value, numbers.Real):
        return np.array(float(value))
    raise ValueError(f"{argument} must hold real numbers, but holds {value!r}")


def _from_tensor(argument: str, tensor: torch.Tensor) -> Array:
    if tensor.is_complex():
        raise ValueError(f"{argument} must hold real numbers, but has dtype {tensor.dtype}")
    exact = to_numpy(tensor)
    if exact is None:
        values = to_numpy(tensor.detach())
        shown = "" if values is None else f" ({np.array2string(values, threshold=6, precision=4)})"
        raise ValueError(
            f"{argument} is a tensor that requires grad{shown}, but the structure is data. It cannot be "
            "learned or depend on another latent variable: Pyro reads a site's support only once, and the "
            "prior's normalising constant changes with it, so the posterior would be silently wrong. "
            "If the value really is a constant, pass a plain number or array."
        )
    if tensor.dtype == torch.float64 or not tensor.is_floating_point():
        return exact.copy()
    # A float32 0.3 means 0.3, not 0.30000001192: take the shortest decimal that rounds to the same value.
    with making_constants():
        shortest = wide = torch.from_numpy(exact)
        for decimals in range(12, -1, -1):
            rounded = wide.round(decimals=decimals)
            shortest = torch.where(rounded.to(tensor.dtype).double() == wide, rounded, shortest)
        return shortest.numpy()


def _labels(axis: Any) -> tuple[str, ...] | None:
    """The labels of a frame's axis, or None if they are the indices 0, 1, ... in some order."""
    labels = list(axis)
    are_indices = all(isinstance(label, numbers.Integral) for label in labels)
    if are_indices and sorted(labels) == list(range(len(labels))):
        return None
    return tuple(str(label) for label in labels)


def read_names(dim: int, names: Any, arguments: Mapping[str, Any]) -> tuple[str, ...] | None:
    """The variables' names: those given, or else the labels that all the frames among ``arguments`` share."""
    if names is None:
        frames = {name: value for name, value in arguments.items() if is_frame(value)}
        found = {
            name: labels
            for name, frame in frames.items()
            if frame.shape == (dim, dim) and (labels := _labels(frame.columns) or _labels(frame.index))
        }
        if len(set(found.values())) > 1:
            listed = "; ".join(f"{name} has {list(labels)}" for name, labels in found.items())
            raise ValueError(f"the frames' labels differ ({listed}): pass names= to say which order is meant")
        if not found:
            return None
        names = next(iter(found.values()))
    if isinstance(names, (str, set, frozenset)) or not np.iterable(names):
        raise ValueError(f"names must be an ordered sequence of strings, but is {names!r}")
    names = list(names)
    if len(names) != dim:
        raise ValueError(f"names must have one name for each of the {dim} variables, but has {len(names)}")
    seen = set()
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"names must be strings, so that none is taken for an index, but holds {name!r}")
        if name in seen:
            raise ValueError(f"names must be distinct, but {name!r} is repeated")
        seen.add(name)
    return tuple(str(name) for name in names)


def aligned(argument: str, frame: Any, names: tuple[str, ...] | None) -> Array:
    """A square frame's values, with rows and columns in the variables' order.

    An axis that is merely numbered 0, 1, ... follows the other axis.
    """

    def positions(axis: Any) -> Array | None:
        labels = _labels(axis)
        if labels is None:
            return None if list(axis) == list(range(len(axis))) else np.argsort(list(axis))
        if names is None or sorted(labels) != sorted(names):
            raise ValueError(f"{argument} is labelled {list(labels)}, but the names are {list(names or ())}")
        return np.array([labels.index(name) for name in names])

    rows, columns = positions(frame.index), positions(frame.columns)
    if rows is None and _labels(frame.columns):
        rows = columns
    if columns is None and _labels(frame.index):
        columns = rows
    values = to_array(argument, frame)
    values = values if rows is None else values[rows]
    return values if columns is None else values[:, columns]
