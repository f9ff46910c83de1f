"""The torch operator by which a graph calls a routine, which is a kernel with the signature of `kernels.native`."""

import ctypes

import torch
from torch import Tensor

__all__ = ["ROUTINE_IN_C", "run_routine"]

ROUTINE_IN_C = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def _run(link: list[int], inputs: list[Tensor], count: int, sizes: list[int], num_zeroed: int) -> list[Tensor]:
    function, constants = link
    outputs = [torch.zeros(size, dtype=torch.float64, device="cpu") for size in sizes]
    arrays = [*(tensor.contiguous() for tensor in inputs), *outputs]
    addresses = (ctypes.c_void_p * len(arrays))(*(array.data_ptr() for array in arrays))
    ROUTINE_IN_C(function)(constants, addresses, count)
    return outputs


_library = torch.library.Library("torch_boundcorr", "DEF")
_library.define("run_routine(int[] link, Tensor[] inputs, int count, int[] sizes, int num_zeroed) -> Tensor[]")
_library.impl("run_routine", _run, "CompositeExplicitAutograd")

#: Runs the routine at ``link`` on float64 inputs, for a batch of ``count``, and returns flat outputs of these sizes.
#: The routine may rely on the first ``num_zeroed`` outputs to start as zeros.
run_routine = torch.ops.torch_boundcorr.run_routine.default
