"""Compile a recorded graph with AOTInductor. Every private name of torch's compiler that the package uses is here.

This runs as a process of its own: ``python -m torch_boundcorr.mcmc.inductor JOB LIBRARY``. If it fails in any way,
the graph runs uncompiled.
"""

import pickle
import shutil
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .step_operator import run_step

# A product with fewer terms than this is quicker as a multiplication and a sum, which fuse with their neighbours.
_MAX_TERMS = 5000
# In a batch, BLAS is called once for each matrix.
_MAX_TERMS_IN_BATCH = 1000

_OPTIONS = {
    "aot_inductor.custom_ops_to_c_shims": {run_step: [Path(__file__).with_name("step_operator.cpp").read_text()]},
    "cpp.threads": 1,
    "cpp.vec_isa_ok": True,  # the test would compile for 5 s
    "cpp.enable_floating_point_contract_flag": "fast",
    "aot_inductor.precompile_headers": False,  # they would be used only once
    "aot_inductor.enable_line_tables": False,
}


def _product(left: Tensor, right: Tensor) -> Any:
    (height, inner), width = left.shape[-2:], right.shape[-1]
    if height * inner * width >= (_MAX_TERMS if left.dim() == 2 else _MAX_TERMS_IN_BATCH):
        return NotImplemented
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def compile_graph(graph: torch.fx.GraphModule, inputs: list[Tensor], library: Path) -> None:
    from torch._functorch.compile_utils import fx_graph_cse
    from torch._inductor import aot_compile, config
    from torch.fx.experimental.proxy_tensor import make_fx

    aten = torch.ops.aten
    rewrites: Any = {aten.mm.default: _product, aten.bmm.default: _product, aten.detach.default: lambda tensor: tensor}
    graph = make_fx(torch.func.functionalize(graph), rewrites, tracing_mode="fake")(*inputs)
    graph = torch.fx.GraphModule(graph, fx_graph_cse(graph.graph))
    known = config.get_config_copy()
    options: Any = {name: value for name, value in _OPTIONS.items() if name in known}
    built = library.with_name("built")
    aot_compile(graph, tuple(inputs), options=options | {"aot_inductor.output_path": str(built / library.name)})
    # The runner looks beside the library for the list of the operators that it must call itself.
    for listed in built.glob("*.json"):
        if "metadata" not in listed.name:
            shutil.move(listed, library.with_suffix(".json"))
    shutil.move(built / library.name, library)


if __name__ == "__main__":
    job, target = map(Path, sys.argv[1:])
    recorded, shapes = pickle.loads(job.read_bytes())
    torch.set_num_threads(1)
    compile_graph(recorded, [torch.zeros(length, dtype=dtype) for length, dtype in shapes], target)
