"""Compile a recorded function, and hold the result to the function itself. The tolerances for that are all here."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...support.dtypes import Array
from ...support.extras import INSTALL_FAST
from ...support.progress import no_progress
from ..compiler import Graph, Interpreter, UntraceableError
from ..compiler.graph import Buffer

if TYPE_CHECKING:
    from ..compiler.program import Program

__all__ = ["WITHOUT_NUMBA", "Recorded", "Results", "is_same_move"]

WITHOUT_NUMBA = f"Numba's kernels are off or not installed. {INSTALL_FAST}"
#: A function's results, as tensors, arrays or numbers. They are empty if it gave none.
Results = Sequence[Any]
#: A way to run the function takes the flat values of the graph's inputs to the results.
_Run = Callable[[Sequence[Tensor]], Results]
_NUM_TINY_MOVES = 4


class Recorded:
    """A function's graph, which can run in torch or be compiled.

    If ``has_total``, the first result is a log density or a loss, and is held to more digits than the others.
    """

    def __init__(self, graph: Graph, has_total: bool = False) -> None:
        self.graph = graph
        self._has_total = has_total

    @cached_property
    def in_torch(self) -> Interpreter:
        return Interpreter(self.graph)

    @cached_property
    def _in_float64(self) -> Interpreter:
        return Interpreter(self.graph.in_float64())

    def compile(self, tick: Callable[..., Any] = no_progress) -> "Program":
        """Return the graph in machine code, or raise an `UntraceableError` whose clause says why there is none."""
        if not kernels.can_serve():
            raise UntraceableError(WITHOUT_NUMBA)
        from ..compiler.program import Program, TooLargeError

        try:
            return Program(self.graph, tick)
        except TooLargeError as error:
            raise UntraceableError(f"{error}. Replace its Python loops by plates") from error
        except Exception as error:
            raise UntraceableError(f"the compiler failed ({error!r})") from error

    def agrees(self, inputs: Sequence[Tensor], found: Results, expected: Results, function: _Run | None = None) -> bool:
        """Say whether a run of the graph found the results that the function gave, to within rounding.

        Compiled code keeps digits that the function loses in float32. So it also agrees if the graph in torch matches
        the function, and the compiled code matches that graph in float64.

        Pass the ``function`` if it may be run again. Otherwise the graph in torch shows how many digits it has.
        """
        narrow = function or (lambda moved: _outputs(self.in_torch, len(found), moved))
        if self._matches(found, expected, narrow, inputs):
            return True
        if not self._matches(_outputs(self.in_torch, len(found), inputs), expected, narrow, inputs):
            return False
        wide = partial(_outputs, self._in_float64, len(found))
        return self._matches(found, wide(inputs), wide, inputs)

    def _matches(self, found: Results, expected: Results, function: _Run, inputs: Sequence[Tensor]) -> bool:
        found, expected = _flat(found), _flat(expected)
        if [len(own) for own in found] != [len(own) for own in expected]:
            return False
        gaps = np.array([_gap(*pair) for pair in zip(found, expected, strict=True)])
        allowed = self._usual_rounding(expected)
        jitters = self._jitters(function, inputs)
        while not (gaps <= allowed).all():
            if (jitter := next(jitters, None)) is None:
                return False
            allowed = np.maximum(allowed, 10 * jitter)
        return True

    def _usual_rounding(self, results: Sequence[Array]) -> Array:
        epsilon = self.graph.epsilon
        sizes = np.array([_largest(own) for own in results])
        allowed = max(10 * epsilon**0.5, 1e-6) * (sizes + 1e-3)
        if self._has_total:
            allowed[0] = max(30 * epsilon, 1e-9) * (sizes[0] + 1)
        return allowed

    def _jitters(self, function: _Run, inputs: Sequence[Tensor]) -> Iterator[Array]:
        """Measure how far the results stray from a line over tiny moves, as they do where large terms cancel."""
        rng, here = np.random.default_rng(0), _flat(function(inputs))
        for _ in range(_NUM_TINY_MOVES):
            moves = [self._tiny_move(*pair, rng) for pair in zip(self.graph.inputs, inputs, strict=True)]
            ahead = _flat(function([values + move for values, move in zip(inputs, moves, strict=True)]))
            behind = _flat(function([values - move for values, move in zip(inputs, moves, strict=True)]))
            if here and ahead and behind:
                with np.errstate(invalid="ignore"):
                    bends = [a + b - 2 * own for a, b, own in zip(ahead, behind, here, strict=True)]
                yield np.array([_largest(bend) for bend in bends])

    def _tiny_move(self, buffer: Buffer, values: Tensor, rng: np.random.Generator) -> Any:
        if buffer in self.graph.data or not buffer.dtype.is_floating_point:
            return 0
        return 8 * self.graph.epsilon * (1 + values.abs()) * torch.from_numpy(rng.standard_normal(len(values)))


def is_same_move(start: Tensor, found: Tensor, expected: Tensor) -> bool:
    """Say whether two updates took a parameter from its start to the same values, to within rounding."""
    epsilon = torch.finfo(start.dtype).eps
    starts, ends, expected_ends = _flat([start, found, expected])
    return _gap(ends, expected_ends) <= 10 * epsilon**0.5 * _largest(expected_ends - starts) + 4 * epsilon * _largest(
        ends
    )


def _outputs(interpreter: Interpreter, count: int, inputs: Sequence[Tensor]) -> Results:
    """Return the first ``count`` outputs of a graph, and leave torch's generator as it is."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        return interpreter(inputs).outputs[:count]


def _flat(results: Results) -> list[Array]:
    arrays = [own.detach().double().numpy() if isinstance(own, Tensor) else own for own in results]
    return [np.ravel(array) for array in arrays]


def _largest(values: Array) -> float:
    """Return the largest size of any finite entry."""
    return float(abs(values).max(initial=0, where=np.isfinite(values)))


def _gap(found: Array, expected: Array) -> float:
    """Return the largest difference. Entries that are not finite must be the same."""
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    return float(np.nan_to_num(abs(found[differs] - expected[differs]), nan=np.inf).max(initial=0))
