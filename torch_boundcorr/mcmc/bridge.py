"""Load a compiled graph as a density that nutpie can call."""

import ctypes
import weakref
from functools import cache
from pathlib import Path

import numpy as np
import torch

from ..sampler import NativeDensity
from ..support.dtypes import Array
from ..support.threads import usable_cores
from .cache import unpacked
from .compiling import BRIDGE, MODEL, CompilerError, compiled
from .recorder import Recording

__all__ = ["native_density"]

# The numbers of c10::ScalarType.
_SCALAR_TYPES = {
    **{torch.uint8: 0, torch.int8: 1, torch.int16: 2, torch.int32: 3, torch.int64: 4, torch.bool: 11},
    **{torch.float16: 5, torch.float32: 6, torch.float64: 7, torch.complex64: 9, torch.complex128: 10},
    torch.bfloat16: 15,
}
_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64


def native_density(recording: Recording, outside: Array) -> NativeDensity:
    """``outside`` has rows of the vector's length. They become the latest points that had no density."""
    capacity, size = outside.shape
    bridge_archive, model_archive = compiled(recording, size)
    bridge = _load_bridge(bridge_archive)
    table = np.array([(own.data_ptr(), len(own), _SCALAR_TYPES[own.dtype]) for own in recording.constants], np.int64)
    graph = _load_graph(bridge, model_archive)
    handle = bridge.boundcorr_bind(graph, size, table.ctypes.data, len(table), outside.ctypes.data, capacity)
    density = NativeDensity(ctypes.cast(bridge.boundcorr_density, _POINTER).value or 0, handle, (recording, outside))
    weakref.finalize(density, bridge.boundcorr_release, handle).atexit = False
    return density


@cache
def _load_bridge(archive: bytes) -> ctypes.CDLL:
    with unpacked(archive) as folder:
        try:
            bridge = ctypes.CDLL(str(folder / BRIDGE))
        except OSError as error:
            raise CompilerError(f"the compiled code could not be loaded ({error})") from None
    bridge.boundcorr_error.restype = ctypes.c_char_p
    bridge.boundcorr_load.restype = bridge.boundcorr_bind.restype = _POINTER
    bridge.boundcorr_load.argtypes = [ctypes.c_char_p, _INTEGER]
    bridge.boundcorr_bind.argtypes = [_POINTER, _INTEGER, _POINTER, _INTEGER, _POINTER, _INTEGER]
    bridge.boundcorr_release.argtypes = [_POINTER]
    return bridge


@cache
def _load_graph(bridge: ctypes.CDLL, archive: bytes) -> int:
    with unpacked(archive) as folder:
        graph = bridge.boundcorr_load(bytes(Path(folder, MODEL)), usable_cores())
    if not graph:
        raise CompilerError(f"the compiled code could not be loaded ({bridge.boundcorr_error().decode()[:200]})")
    return graph
