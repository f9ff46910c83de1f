"""Rewrite a model's operations as it runs, before autograd sees them, so that their gradients are cheap too.

Distributions expand their parameters over a plate, and then take logs of them, or solve with them, for every row.
Here such work is done once, on the *compact* tensor that was expanded. Each result is still an ordinary tensor of
the full shape. Where nothing needs that, the graph drops it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...support.internals import version_of
from ..compiler import Recorder

__all__ = ["Rewriter"]

_EXPANDING = {"expand", "expand_as", "broadcast_to", "broadcast_tensors"}
_POINTWISE = {
    *("add", "sub", "rsub", "mul", "div", "truediv", "rdiv", "rtruediv", "pow", "rpow", "neg", "reciprocal", "square"),
    *("abs", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "lgamma", "digamma", "xlogy", "sigmoid", "tanh", "erf"),
    *("clamp", "softplus", "log_sigmoid", "eq", "ne", "gt", "ge", "lt", "le", "isclose"),
}
# Up to this dim, inverting a triangle and multiplying is quicker than solving for many columns.
_MAX_INVERTED = 40


class Rewriter(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder
        #: For the id of each broadcast tensor: that tensor, its version, and a compact form with as many axes.
        self._compacts: dict[int, tuple[Tensor, float, Tensor]] = {}
        self._rules: dict[str, Callable[..., Any]] = {
            **dict.fromkeys(_EXPANDING, self._expand),
            **dict.fromkeys(_POINTWISE, self._pointwise),
            "diagonal": self._on_matrices,
            **dict.fromkeys(("sum", "all", "min"), self._reduce),
            **dict.fromkeys(("tril", "triu"), self._triangle),
            "mT": self._transpose,
            "view": self._view,
            "matmul": self._matmul,
            "linalg_solve_triangular": self._solve,
            "linalg_cholesky": self._cholesky,
            "linalg_cholesky_ex": self._cholesky,
        }

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = options or {}, getattr(function, "__name__", "")
        name = name[2:-2] if name.startswith("__") else name
        if name in ("get", "set"):  # the function reads or sets an attribute of a tensor
            name = getattr(function.__self__, "__name__", "")
        if name == "data":
            self._compacts.clear()  # a change through .data does not show in a tensor's version
        if name in self._rules and _is_ordinary_call(arguments, options):
            result = self._rules[name](function, *arguments, **options)
            if result is not None:
                return result
        return function(*arguments, **options)

    def _compact(self, value: Any) -> Any:
        entry = self._compacts.get(id(value))
        if entry is None:
            return value
        _, version, compact = entry
        return compact if version == version_of(value) + version_of(compact) else value

    def _register(self, tensor: Tensor, compact: Tensor) -> Tensor:
        if compact.numel() < tensor.numel():
            compact = compact[(None,) * (tensor.dim() - compact.dim())]
            self._compacts[id(tensor)] = tensor, version_of(tensor) + version_of(compact), compact
        return tensor

    def _spread(self, compact: Tensor, shape: Any) -> Tensor:
        """Copy a result that was computed once into each row of its full shape. The model may write into a row."""
        return compact if compact.shape == shape else self._register(compact.expand(shape).clone(), compact)

    # Each of the rules below returns None where it does not apply.

    def _expand(self, function: Any, *arguments: Any, **options: Any) -> Any:
        results = function(*arguments, **options)
        for result, source in zip([results] if isinstance(results, Tensor) else results, arguments, strict=False):
            if isinstance(source, Tensor) and result is not source:
                self._register(result, self._compact(source))
        return results

    def _pointwise(self, function: Any, *arguments: Any, **options: Any) -> Any:
        compacts = [self._compact(argument) for argument in arguments]
        tensors = [argument for argument in (*arguments, *options.values()) if isinstance(argument, Tensor)]
        if all(compact is argument for compact, argument in zip(compacts, arguments, strict=True)):
            return None
        result = function(*compacts, **options)
        if result is NotImplemented:
            return None
        return self._spread(result, torch.broadcast_shapes(*(tensor.shape for tensor in tensors)))

    def _compact_matrices(self, matrices: Tensor) -> Tensor:
        """Return a batch of matrices in which each batch axis that only repeats one matrix is cut to length 1."""
        compact = self._compact(matrices)
        return compact if compact is matrices else compact.expand(*compact.shape[:-2], *matrices.shape[-2:])

    def _on_matrices(
        self, function: Any, tensor: Any = None, offset: int = 0, dim1: int = 0, dim2: int = 1, **_: Any
    ) -> Any:
        """Take the diagonal of a repeated matrix only once, and expand it over the batch as a view."""
        if self._compact(tensor) is tensor:
            return None
        if {axis % tensor.dim() - tensor.dim() for axis in (dim1, dim2)} != {-2, -1}:
            return None
        compact = function(self._compact_matrices(tensor), offset, dim1, dim2)
        return self._register(function(tensor, offset, dim1, dim2), compact)

    def _triangle(self, function: Any, tensor: Any = None, *arguments: Any, **options: Any) -> Any:
        if self._compact(tensor) is tensor:
            return None
        return self._spread(function(self._compact_matrices(tensor), *arguments, **options), tensor.shape)

    def _transpose(self, function: Any, tensor: Tensor) -> Any:
        if self._compact(tensor) is tensor:
            return None
        return self._register(function(tensor), function(self._compact(tensor)))

    def _view(self, function: Any, tensor: Tensor, *arguments: Any, **options: Any) -> Any:
        """Reshape broadcast matrices. A view that joins each matrix's entries into a vector keeps its compact batch."""
        result = function(tensor, *arguments, **options)
        if self._compact(tensor) is tensor or tensor.dim() < 2 or result.shape[:-1] != tensor.shape[:-2]:
            return result
        return (
            self._register(result, self._compact_matrices(tensor).flatten(-2))
            if result.dtype == tensor.dtype
            else result
        )

    def _reduce(self, function: Any, tensor: Any = None, *arguments: Any, **options: Any) -> Any:
        """Reduce an expanded tensor over one axis, counted from the end, without repeating the work for equal rows."""
        compact, given = self._compact(tensor), [*arguments, *options.values()]
        if compact is tensor or set(options) - {"dim"} or len(given) != 1 or type(given[0]) is not int or given[0] >= 0:
            return None
        axis, sizes, shape = given[0], list(compact.shape), list(tensor.shape)
        sizes[axis] = shape.pop(axis)
        result = function(compact.expand(sizes), axis)
        if isinstance(result, Tensor):
            return self._spread(result, torch.Size(shape))
        return type(result)([self._spread(part, torch.Size(shape)) for part in result])

    def _matmul(self, _: Any, left: Any = None, right: Any = None, **__: Any) -> Any:
        if not (isinstance(left, Tensor) and isinstance(right, Tensor)) or min(left.dim(), right.dim()) < 2:
            return None
        batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        product = _product(self._compact_matrices(left), self._compact_matrices(right))
        # The product is laid out as torch's would be, since the model may take a view of it.
        return self._spread(product.contiguous(), (*batch, left.shape[-2], right.shape[-1]))

    def _solve(self, function: Any, triangle: Any = None, right: Any = None, **options: Any) -> Any:
        """Solve a triangular system. A constant or small triangle is inverted, which leaves a product."""
        if right is None or "upper" not in options or not options.get("left", True) or options.get("unitriangular"):
            return None
        batch = torch.broadcast_shapes(triangle.shape[:-2], right.shape[:-2])
        triangle, right = self._compact_matrices(triangle), self._compact_matrices(right)
        dim, width = right.shape[-2:]
        has_many_columns = right.shape[:-2].numel() * width > dim * triangle.shape[:-2].numel()
        if not self._recorder.is_live(triangle) or (dim <= _MAX_INVERTED and has_many_columns):
            inverse = function(triangle, torch.eye(dim, dtype=triangle.dtype, device=triangle.device), **options)
            solution = _product(inverse, right)
        else:
            solution = _with_shared_left(lambda left, columns: function(left, columns, **options), triangle, right)
        return self._spread(solution, (*batch, *right.shape[-2:]))

    def _cholesky(self, function: Any, matrices: Any = None, **options: Any) -> Any:
        if matrices is None or options or self._compact(matrices) is matrices:
            return None
        result = function(self._compact_matrices(matrices))
        if isinstance(result, Tensor):
            return self._spread(result, matrices.shape)
        return type(result)((self._spread(result.L, matrices.shape), self._spread(result.info, matrices.shape[:-2])))


def _is_ordinary_call(arguments: Any, options: dict[str, Any]) -> bool:
    """Say whether a call makes a new result from tensors that all have entries."""
    has_empty = any(isinstance(argument, Tensor) and not argument.numel() for argument in arguments)
    return not has_empty and "out" not in options and not options.get("inplace")


def _product(left: Tensor, right: Tensor) -> Tensor:
    if right.shape[:-2].numel() == 1 and left.shape[:-2].numel() == 1:
        batch = (None,) * (max(left.dim(), right.dim()) - 2)
        left, right = left.reshape(left.shape[-2:]), right.reshape(right.shape[-2:])
        # If the right one lies by columns, the product does too, which suits whatever made it.
        return ((right.T @ left.T).T if right.T.is_contiguous() else left @ right)[batch]
    return _with_shared_left(_product if left.shape[:-2].numel() == 1 else torch.matmul, left, right)


def _with_shared_left(function: Callable[[Tensor, Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """Return function(left, right). If one left matrix serves a batch of right ones, those become its columns."""
    if left.shape[:-2].numel() != 1 or right.dim() == 2:
        return function(left, right)
    columns = right.mT.reshape(-1, right.shape[-2]).T
    result = function(left.reshape(left.shape[-2:]), columns).T
    result = result.reshape(*right.shape[:-2], right.shape[-1], left.shape[-2]).mT
    return result[(None,) * (left.dim() - right.dim())]
