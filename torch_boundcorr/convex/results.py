"""Hand a matrix back as what its constraint describes, in the container that the user gave."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky, StructuredConstraint
from ..structure import centre_eigenvalue
from ..support.dtypes import Array, result_dtype
from ..support.extras import require
from ..tables.sources import library_of

__all__ = ["as_value", "dtype_for", "in_kind", "least_floor"]


def dtype_for(given: Any = None) -> torch.dtype:
    """Return the result's dtype. It follows torch's default where the input has none."""
    if isinstance(given, Tensor) and given.is_floating_point():
        return result_dtype(given)
    if isinstance(given, np.ndarray) or library_of(given) or isinstance(given, (str, os.PathLike)):
        dtypes = getattr(given, "dtypes", [""]) if hasattr(given, "columns") else [getattr(given, "dtype", "")]
        return torch.float32 if {str(dtype).lower() for dtype in dtypes} <= {"float32", "float16"} else torch.float64
    return result_dtype(torch.empty(0))


def least_floor(constraint: StructuredConstraint, dtype: torch.dtype) -> float:
    """Return the least eigenvalue that survives rounding. A factor stays valid, but a float32 matrix needs room."""
    if isinstance(constraint, BoundedCorrCholesky) or dtype == torch.float64:
        return constraint._structure.eigenvalue_floor
    return min(constraint.dim * torch.finfo(dtype).eps, centre_eigenvalue(constraint._structure) / 3)


def as_value(matrices: Array, constraint: StructuredConstraint, dtype: torch.dtype) -> Tensor:
    values = np.linalg.cholesky(matrices) if isinstance(constraint, BoundedCorrCholesky) else matrices
    return torch.from_numpy(np.array(values)).to(dtype)


def in_kind(value: Tensor, given: Any, names: tuple[str, ...] | None) -> Any:
    """Return the value in the user's own kind of container. Lists and dicts give a tensor, and a file gives a frame."""
    library = "pandas" if isinstance(given, (str, os.PathLike)) else library_of(given)
    if isinstance(given, Tensor):
        return value.to(given.device)
    if library is None and not isinstance(given, np.ndarray):
        return value
    array, labels = value.numpy(), None if names is None else list(names)
    if array.ndim > max(2, getattr(given, "ndim", 2)):  # a batch of weights
        return array
    if library == "pandas":
        index = columns = labels
        if labels and hasattr(given, "columns") and set(map(str, given.columns)) == set(labels):
            # Labels keep their type, and axes their names.
            columns = given.columns[[list(map(str, given.columns)).index(label) for label in labels]]
            index = columns.rename(given.index.name)
        return require("pandas", extra="tables").DataFrame(array, index=index, columns=columns)
    if library == "polars":
        return require("polars", extra="tables").DataFrame(array, schema=labels, orient="row")
    if library == "xarray":
        coordinates = {axis: given.coords[axis] for axis in given.dims[:-2] if axis in given.coords}
        coordinates |= dict.fromkeys(given.dims[-2:], labels) if labels else {}
        return type(given)(array, coords=coordinates, dims=given.dims, name=given.name)
    return array
