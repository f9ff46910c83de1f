"""Turn a function of tensors into machine code. Nothing here knows of Pyro or of correlations.

A `Recorder` writes the function's operations into a `Graph`, and an `Interpreter` runs a graph in torch. Neither needs
Numba. ``compiler.program`` does need it, and so is imported only where it is used.
"""

from .graph import Graph
from .interpreter import Interpreter
from .recorder import Recorder, UntraceableError

__all__ = ["Graph", "Interpreter", "Recorder", "UntraceableError"]
