"""A compiled graph as a density that nutpie can call without Python. This needs Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..engine.compiler.program import Program, Workspace
from ..engine.sampler import NativeDensity
from ..engine.sampler.axis_kernels import bound_density
from ..engine.sampler.chains import NEEDS_PYTHON, OUTSIDE
from ..kernels.native import call, unpack
from ..support.dtypes import Array
from ..support.progress import no_progress
from .densities import GraphDensity
from .target import Target

__all__ = ["compile_density"]


def compile_density(
    density: GraphDensity, tick: Callable[..., Any] = no_progress
) -> tuple[NativeDensity, Callable[[Array], Array]]:
    """Return the compiled density, and the compiled form of `Target.pyro_extras`."""
    program = density.recorded.compile(tick)
    return _in_new_workspace(program, density), partial(_extras, Workspace(program), density.target)


def _extras(workspace: Workspace, target: Target, point: Array) -> Array:
    workspace.inputs[0][:] = point
    workspace.run()
    if np.count_nonzero(workspace.guards) or np.count_nonzero(workspace.failures):
        return target.pyro_extras(point)
    return workspace.outputs[1 + len(point) :].copy()


def _in_new_workspace(program: Program, density: GraphDensity) -> NativeDensity:
    workspace = Workspace(program)
    constants = workspace.link, workspace.inputs[0], workspace.outputs, workspace.guards, workspace.failures
    bound = bound_density(_density, constants, workspace)

    def in_python(point: Array) -> tuple[float, Array]:
        return density.by_pyro(point, int(workspace.guards.argmax()))

    return NativeDensity(
        bound.function,
        bound.constants,
        bound.owner,
        in_python=in_python,
        renew=lambda: _in_new_workspace(program, density),
        cost=program.cost,
        running=workspace.running,
    )


def _density(size: int, point: Any, gradient: Any, value: Any, constants: Any) -> int:
    link, vector, outputs, guards, failures = unpack(constants)
    for k in range(size):
        vector[k] = point[k]
    call(link, (vector,))
    for k in range(len(guards)):
        if guards[k]:
            return NEEDS_PYTHON
    is_inside = np.isfinite(outputs[0])
    for k in range(len(failures)):
        is_inside &= failures[k] == 0
    for k in range(size):
        gradient[k] = outputs[1 + k]
        is_inside &= np.isfinite(outputs[1 + k])
    value[0] = outputs[0]
    return 0 if is_inside else OUTSIDE
