"""Have LLVM turn loop nests into machine code for this processor."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir

from .codegen import Nest, write_nest, write_runner

__all__ = ["MachineCode", "compile_nests", "runner"]

# LLVM cannot be interrupted, so it gets this many nests at a time.
_BATCH = 100


class MachineCode(NamedTuple):
    address: int
    #: The engine that owns the code, which is freed with it.
    engine: Any


def compile_nests(nests: Iterable[Nest], tick: Callable[..., Any]) -> dict[Nest, MachineCode]:
    """Compile each nest. Short ones skip LLVM's optimiser, which would take far longer than it could save."""
    distinct = list(dict.fromkeys(nests))
    compiled: dict[Nest, MachineCode] = {}
    for is_optimised in (False, True):
        own = [nest for nest in distinct if nest.is_vectorised == is_optimised]
        for start in range(0, len(own), _BATCH):
            names = {f"nest{k}": nest for k, nest in enumerate(own[start : start + _BATCH])}
            module = ir.Module()
            for name, nest in names.items():
                write_nest(module, name, nest)
            engine = _engine_for(module, is_optimised)
            compiled |= {nest: MachineCode(engine.get_function_address(name), engine) for name, nest in names.items()}
            tick(len(names))
    return compiled


@cache
def runner() -> MachineCode:
    module = ir.Module()
    write_runner(module, "runner")
    engine = _engine_for(module, is_optimised=False)
    return MachineCode(engine.get_function_address("runner"), engine)


def _engine_for(written: Any, is_optimised: bool) -> Any:
    machine = _target_machine()
    module = binding.parse_assembly(str(written))
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    if is_optimised:
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _target_machine() -> Any:
    """Describe this processor to LLVM. Each engine takes over its target machine, so each needs a new one."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    return target.create_target_machine(cpu=binding.get_host_cpu_name(), features=features, opt=1, jit=True)
