"""The torch operator by which a graph calls a kernel. `bridge.cpp` has its twin for compiled graphs."""

import ctypes

import torch
from torch import Tensor

__all__ = ["run_step"]

_STEP = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def _run(link: Tensor, inputs: list[Tensor], count: int, sizes: list[int]) -> list[Tensor]:
    function, constants = link.tolist()
    outputs = [torch.zeros(size, dtype=torch.float64, device="cpu") for size in sizes]
    arrays = [tensor.contiguous() for tensor in inputs] + outputs
    _STEP(function)(constants, (ctypes.c_void_p * len(arrays))(*(array.data_ptr() for array in arrays)), count)
    return outputs


def _shapes(link: Tensor, inputs: list[Tensor], count: int, sizes: list[int]) -> list[Tensor]:
    return [inputs[0].new_empty(size) for size in sizes]


_library = torch.library.Library("torch_boundcorr", "DEF")
_library.define("run_step(Tensor link, Tensor[] inputs, int count, int[] sizes) -> Tensor[]")
_library.impl("run_step", _run, "CompositeExplicitAutograd")
_library.impl("run_step", _shapes, "Meta")

#: Runs a step of `kernels.native` on float64 inputs, for a batch of ``count``, and gives flat outputs of these sizes.
#: The link is a tensor, so that compiled code holds no address.
run_step = torch.ops.torch_boundcorr.run_step.default
