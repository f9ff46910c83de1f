"""The torch operator by which a graph calls a kernel. `step_operator.cpp` has its twin for compiled graphs."""

import ctypes

import torch
from torch import Tensor

__all__ = ["run_step"]

_STEP = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def _run(link: Tensor, inputs: list[Tensor], count: int, sizes: list[int]) -> Tensor:
    function, constants = link.tolist()
    output = torch.zeros(sum(sizes), dtype=torch.float64, device="cpu")
    arrays = [*(tensor.contiguous() for tensor in inputs), *output.split(sizes)]
    _STEP(function)(constants, (ctypes.c_void_p * len(arrays))(*(array.data_ptr() for array in arrays)), count)
    return output


def _shape(link: Tensor, inputs: list[Tensor], count: int, sizes: list[int]) -> Tensor:
    return inputs[0].new_empty(sum(sizes))


_library = torch.library.Library("torch_boundcorr", "DEF")
_library.define("run_step(Tensor link, Tensor[] inputs, int count, int[] sizes) -> Tensor")
_library.impl("run_step", _run, "CompositeExplicitAutograd")
_library.impl("run_step", _shape, "Meta")

#: Runs a step of `kernels.native` on contiguous float64 inputs, for a batch of ``count``. It gives the outputs,
#: of these sizes, end to end. The link is a tensor, so that compiled code holds no address.
run_step = torch.ops.torch_boundcorr.run_step.default
