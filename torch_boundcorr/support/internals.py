"""The private names of torch and SciPy that the package uses, and Pyro's stack of handlers.

Each is looked up once. If one of torch's has gone, `is_transformed` is always true, and plain torch does all the work.
"""

import functools
import importlib
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

__all__ = [
    "DispatchMode",
    "before_loading",
    "can_record",
    "current_trace",
    "is_batched",
    "is_only_compiled",
    "is_readable",
    "is_recorded",
    "is_transformed",
    "keeping_validation",
    "making_constants",
    "opaque",
    "outside_graphs",
    "parameter_of",
    "register_container",
    "root_of",
    "scipy_blas_takes_int32",
    "scipy_function",
    "to_numpy",
    "version_of",
    "without_function_modes",
    "written_by",
]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_missing: list[str] = []


def _find(module: str, name: str, otherwise: Any) -> Any:
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        _missing.append(f"{module}.{name}")
        return otherwise


_functorch_is_active = _find("torch", "_C._are_functorch_transforms_active", bool)
_without_functorch = _find("torch", "_C._DisableFuncTorch", nullcontext)
_is_legacy_batched = _find("torch", "_C._functorch.is_legacy_batchedtensor", lambda _: True)
_is_grad_wrapper = _find("torch", "_C._functorch.is_gradtrackingtensor", lambda _: False)
_unwrap = _find("torch", "_C._functorch.get_unwrapped", torch.clone)
_get_tracing_state = _find("torch", "_C._get_tracing_state", lambda: None)
_set_tracing_state = _find("torch", "_C._set_tracing_state", lambda _: None)
_register_pytree = _find("torch.utils._pytree", "register_pytree_node", lambda *_, **__: None)
_count_modes = _find("torch", "_C._len_torch_dispatch_stack", int)
_count_pre_dispatch_modes = _find("torch._ops", "_len_torch_dispatch_stack_pre_dispatch", int)
_active_mode = _find("torch.utils._python_dispatch", "_detect_infra_mode", lambda _: object())
_PROXY = _find("torch", "_C._TorchDispatchModeKey.PROXY", None)
_without_dispatch_modes = _find("torch.utils._python_dispatch", "_disable_current_modes", nullcontext)
#: A context in which no ``TorchFunctionMode`` sees the calls of torch.
without_function_modes = _find("torch", "_C.DisableTorchFunction", nullcontext)
_find("torch", "ops.aten.add.Tensor._schema", None)
_find("torch.autograd.forward_ad", "_current_level", None)
_find("torch", "Tensor._version", None)
_TorchDispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode", object)


class DispatchMode(_TorchDispatchMode):  # type: ignore[valid-type, misc]
    """A context whose ``__torch_dispatch__`` is handed each of torch's operations, below autograd."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes seconds


def can_record() -> bool:
    return not _missing


def written_by(operation: Any, arguments: Any, options: dict[str, Any]) -> list[Tensor]:
    """Return the arguments that one of torch's operations changes in place."""
    if not operation._schema.is_mutable:
        return []
    written: list[Tensor | None] = []
    for position, parameter in enumerate(operation._schema.arguments):
        if parameter.alias_info is not None and parameter.alias_info.is_write:
            given = arguments[position] if position < len(arguments) else options.get(parameter.name)
            written += given if isinstance(given, (list, tuple)) else [given]
    return [tensor for tensor in written if tensor is not None]


def scipy_function(name: str) -> int:
    """Return the address of the function in ``scipy.special.cython_special`` that takes one float64 to another.

    Cython exports each variant of a function under a name of its own making, so this goes by the signature.
    """
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    for exported, capsule in cython_special.__pyx_capi__.items():
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", exported) and '"double (double, int' in repr(capsule):
            return get_cython_function_address(cython_special.__name__, exported)
    raise LookupError(f"this release of SciPy does not export {name} for float64")


def scipy_blas_takes_int32() -> bool:
    """Say whether the BLAS and LAPACK that SciPy exports count in 32-bit integers, as our kernels' calls assume."""
    from scipy.linalg import cython_blas, cython_lapack

    capsules = cython_blas.__pyx_capi__["dgemm"], cython_lapack.__pyx_capi__["dpotrf"]
    return all(", int *" in repr(capsule) for capsule in capsules)


@contextmanager
def keeping_validation() -> Iterator[None]:
    """Restore torch's validation flag on exit. Pyro's own context would set it to Pyro's flag, which may differ."""
    before = torch.distributions.Distribution._validate_args
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(before)


def _in_dispatch_mode() -> bool:
    # torch's own flag is shared by all threads, and in torch 2.4 stays set once a mode has been entered twice.
    return bool(_count_modes() or _count_pre_dispatch_modes())


def is_transformed() -> bool:
    """Return whether anything but ordinary autograd or ``torch.jit.trace`` needs to see each operation.

    That covers torch.compile, torch.export, torch.func, forward-mode autodiff, and dispatch modes such as make_fx.
    """
    return (
        torch.compiler.is_compiling()
        or bool(_missing)
        or _functorch_is_active()
        or _in_dispatch_mode()
        or torch.autograd.forward_ad._current_level >= 0
    )


def is_only_compiled() -> bool:
    """Say whether ``torch.compile`` is tracing for this process alone, so that the graph may call our own operators."""
    is_exporting = getattr(torch.compiler, "is_exporting", None)  # it is new in torch 2.7
    if not torch.compiler.is_compiling() or is_exporting is None or _missing:
        return False
    return not is_exporting() and not _functorch_is_active()


def register_container(kind: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let ``torch.export`` and ``torch.func`` take an object of this class apart into its tensors."""
    _register_pytree(kind, flatten, unflatten, serialized_type_name=f"{kind.__module__}.{kind.__name__}")


def is_readable(tensor: Tensor) -> bool:
    """Return whether code may branch on the values of ``tensor``."""
    return not (is_transformed() or torch.jit.is_tracing() or tensor.is_meta)


def is_recorded() -> bool:
    """Return whether make_fx, or torch.export through it, is writing the operations into a graph."""
    if torch.compiler.is_dynamo_compiling() or not _in_dispatch_mode():
        return False
    return _PROXY is None or _active_mode(_PROXY) is not None


def is_batched(tensor: Tensor) -> bool:
    """Return whether ``tensor`` may be a gradient under ``is_grads_batched`` or ``vectorize=True``, which cannot be
    read.
    """
    return _is_legacy_batched(tensor)


def version_of(tensor: Tensor) -> float:
    """Return how often ``tensor`` has been changed in place, or NaN if that is not known."""
    if torch.compiler.is_compiling() or tensor.is_inference():
        return math.nan
    return getattr(tensor, "_version", math.nan)


def root_of(tensor: Tensor) -> Tensor:
    """Return the tensor of which ``tensor`` is a view, or else itself."""
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def to_numpy(tensor: Tensor) -> Any:
    """Return a real tensor's values in float64, even inside torch.func, or None if a derivative is taken through it."""
    if tensor.requires_grad or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        return None
    with _without_functorch():
        return to_numpy(_unwrap(tensor)) if _is_grad_wrapper(tensor) else tensor.cpu().double().numpy()


@contextmanager
def _untraced() -> Iterator[None]:
    state = _get_tracing_state()
    _set_tracing_state(None)
    try:
        yield
    finally:
        _set_tracing_state(state)


@contextmanager
def making_constants() -> Iterator[None]:
    """Make ordinary tensors, fit to be cached, whatever mode the first caller happens to be in."""
    modes = _without_dispatch_modes() if _in_dispatch_mode() else nullcontext()
    with torch.inference_mode(False), _without_functorch(), modes, _untraced():
        yield


def outside_graphs(function: _Function) -> _Function:
    """Keep torch.compile out of a function that works in NumPy, fills a cache, or loops on its data."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments)
        # Dynamo also enters the frames below one that it has skipped. It takes seconds to import, so we never do.
        return (disabled() if "torch._dynamo" in sys.modules else function)(*arguments)

    return cast(_Function, wrapper)


def opaque(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
    """Run the body of a `fast_path.Opaque`'s forward pass unseen by ``torch.jit.trace``.

    The trace keeps the Function as one node and calls it afresh on each run, so its loops and branches stay
    live. Left alone, the tracer would also record the body, warn about each branch, and fail on some.
    """
    if not torch.jit.is_tracing():
        return function(*arguments)
    with _untraced():
        results = [item.detach() if isinstance(item, Tensor) else item for item in function(*arguments)]
    # The tracer insists on having seen each output made.
    return tuple(item.clone() if isinstance(item, Tensor) else item for item in results)


def current_trace() -> Any:
    """Return the Pyro trace that is recording a model's sample sites, or None."""
    from pyro.poutine import runtime, trace_messenger

    for handler in reversed(getattr(runtime, "_PYRO_STACK", ())):
        if isinstance(handler, trace_messenger.TraceMessenger) and not handler.param_only:
            return handler.trace
    return None


def parameter_of(tensor: Tensor) -> Tensor:
    """Return the unconstrained parameter of which a plate has subsampled ``tensor``, or else ``tensor`` itself."""
    return getattr(tensor, "_pyro_unconstrained_param", tensor)


def before_loading(module: torch.nn.Module, hook: Callable[..., None]) -> None:
    """Run ``hook`` before the module loads a state dict. The public method is new in torch 2.5."""
    module._register_load_state_dict_pre_hook(hook, with_module=True)
