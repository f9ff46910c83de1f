"""Run a Pyro program many times: compiled if that gives its own results, and otherwise in Python."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from torch import Tensor

from ... import kernels
from ...support.internals import keeping_validation
from ...support.progress import no_progress, progress
from ...support.threads import pyro_turn
from ..compiler.graph import distinct_storages
from .recorded import WITHOUT_NUMBA, Recorded
from .recording import ProgramRecorder, cause_of

__all__ = ["Repeated", "isolated"]

# Compiling takes about as long as running a model this often.
_FEW_RUNS = 100
_NUM_CHECKS = 4
# Compiled runs are made in chunks, whose inputs and results in float64 have about this many numbers.
_CHUNK_NUMBERS = 2**17


@contextmanager
def isolated() -> Iterator[None]:
    """Run Pyro programs out of the sight of the caller's handlers, and without validation."""
    with pyro_turn(), keeping_validation(), pyro.validation_enabled(False), poutine.block():
        yield


class Repeated:
    """A function from named tensors to named tensors, which runs once for each row of its inputs.

    The function may draw random numbers. It may read ``parameters``, whose values may change between calls.
    """

    def __init__(
        self, function: Callable[[dict[str, Tensor]], Mapping[Any, Tensor]], parameters: Sequence[Tensor] = ()
    ) -> None:
        self._function = function
        self._storages = distinct_storages(parameters)
        self._compiled: Any = None
        #: A clause that says why the function could not run compiled, or None.
        self.obstacle: str | None = None

    def __call__(self, rows: Mapping[str, Tensor], count: int, task: str) -> dict[Any, Tensor]:
        """Run the function ``count`` times. The rows and the results lie along their tensors' first axis."""
        with torch.no_grad(), progress(task, count, forecasts=True) as tick:
            with torch.random.fork_rng(devices=[]):
                first = self._function(_row(rows, 0))
                if first and count >= _FEW_RUNS and self._compiled is None and self.obstacle is None:
                    self._compile(_row(rows, 0), list(first))
                if self._compiled is not None:
                    self._check(rows, count, list(first))
            results = {key: value.new_empty(count, *value.shape) for key, value in first.items()}
            if self._compiled is not None:
                self._run_compiled(rows, results, count, tick)
            elif results:
                for index in range(count):
                    for key, value in self._function(_row(rows, index)).items():
                        results[key][index] = value
                    tick()
        return results

    def _compile(self, row: dict[str, Tensor], keys: list[Hashable]) -> None:
        if not kernels.can_serve():
            self.obstacle = WITHOUT_NUMBA
            return
        from .compiled import Compiled

        try:
            recorder = ProgramRecorder([*row.values(), *self._storages], "a latent", allows_draws=True)
            with recorder.recording():
                results = self._function(row)
            self._compiled = Compiled(Recorded(recorder.finish([results[key] for key in keys])), no_progress)
        except Exception as error:
            self.obstacle = cause_of(error)

    def _check(self, rows: Mapping[str, Tensor], count: int, keys: list[Hashable]) -> None:
        """Hold the compiled code to the function at a few rows, on the same noise, and drop it if they differ."""
        for index in np.linspace(0, count - 1, _NUM_CHECKS, dtype=int).tolist():
            self._load(_row(rows, index))
            state = torch.get_rng_state()
            has_results = self._compiled.run()
            torch.set_rng_state(state)
            expected = self._function(_row(rows, index))
            if has_results and not (list(expected) == keys and self._compiled.agrees([*expected.values()], state)):
                self._compiled = None
                self.obstacle = (
                    "its compiled results differ from Pyro's own. Draw all random numbers with torch, and let it "
                    "depend on nothing that changes from call to call"
                )
                return

    def _load(self, row: Mapping[str, Tensor]) -> None:
        for target, values in zip(self._compiled.inputs, [*row.values(), *self._storages], strict=False):
            target.copy_(values.reshape(-1))

    def _run_compiled(
        self, rows: Mapping[str, Tensor], results: dict[Any, Tensor], count: int, tick: Callable[..., Any]
    ) -> None:
        workspace = self._compiled.workspace
        length = max(1, _CHUNK_NUMBERS // (1 + len(workspace.outputs) + sum(map(len, workspace.inputs))))
        sizes = [values[0].numel() for values in results.values()]
        for start in range(0, count, length):
            stop = min(start + length, count)
            outputs = self._run_chunk({name: values[start:stop] for name, values in rows.items()}, stop - start)
            for values, part in zip(results.values(), outputs.split(sizes, dim=1), strict=True):
                values[start:stop] = part.reshape(stop - start, *values.shape[1:])
            tick(stop - start)

    def _run_chunk(self, rows: Mapping[str, Tensor], count: int) -> Tensor:
        """Return a row for each run, with its results end to end. Python makes a run that the graph cannot."""
        compiled, workspace = self._compiled, self._compiled.workspace
        inputs = [values.reshape(count, values[0].numel()).double().numpy() for values in rows.values()]
        outputs = np.empty((count, len(workspace.outputs)))
        may_stop = len(workspace.guards) or len(workspace.failures)
        for index in range(count):
            for target, values in zip(workspace.inputs, inputs, strict=False):
                target[:] = values[index]
            state = torch.get_rng_state() if may_stop else None
            if compiled.run():
                outputs[index] = workspace.outputs
            else:
                torch.set_rng_state(state)  # type: ignore[arg-type]  # fresh noise would favour the recorded branch
                found = self._function(_row(rows, index))
                outputs[index] = torch.cat([value.double().reshape(-1) for value in found.values()]).numpy()
        return torch.from_numpy(outputs)


def _row(rows: Mapping[str, Tensor], index: int) -> dict[str, Tensor]:
    return {name: values[index].clone(memory_format=torch.contiguous_format) for name, values in rows.items()}
