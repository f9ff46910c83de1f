"""Record a Pyro program with our rewrites and our kernels' stand-ins."""

import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ... import kernels
from ...support.internals import can_record
from ...support.stand_ins import standing_in
from ..compiler import Recorder, UntraceableError
from .calls import Calls
from .rewriting import Rewriter

__all__ = ["ProgramRecorder", "cause_of"]


class ProgramRecorder(Recorder):
    """A `Recorder` that does broadcast work only once, and that calls this package's kernels from the graph."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if not can_record():
            raise UntraceableError("this release of torch lacks a name that tracing needs")
        super().__init__(*arguments, **options)
        #: The stand-ins, or None where the kernels cannot serve.
        self.calls = Calls() if kernels.can_serve() else None
        self.graph.owners.append(self.calls)

    @contextmanager
    def recording(self) -> Iterator[None]:
        generators = _other_generators()
        try:
            with super().recording(), Rewriter(self), standing_in(self.calls.stand_ins() if self.calls else {}):
                yield
            if _other_generators() != generators:
                self.refusal = self.refusal or "it draws random numbers from NumPy or Python. Draw them with torch"
        finally:
            if self.calls is not None:
                self.calls.forget_tensors()


def _other_generators() -> bytes:
    return pickle.dumps([random.getstate(), np.random.get_state()])


def cause_of(error: Exception) -> str:
    """Say in one clause why a program could not be recorded or compiled."""
    first_line = str(error).partition("\n")[0]  # Pyro adds a table of shapes
    if isinstance(error, UntraceableError):
        return first_line
    return f"tracing it failed ({type(error).__name__}: {first_line})"
