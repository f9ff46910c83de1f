"""Notice the reads of a live tensor that never reach torch's dispatcher, and that a graph would therefore freeze."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

__all__ = ["LeakWatch"]

# These methods hand a tensor's values or its memory to other code.
_EXPORTING = {"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__reduce_ex__", "apply_", "map_", "map2_"}
# torch's constructors call these methods on each entry of a list, with the dispatcher switched off.
_CONVERTING = {"__float__", "__int__", "__index__", "__complex__"}
# These functions build a tensor from a list in the same way, where not even this mode sees the entries being read.
_CONSTRUCTING = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


class LeakWatch(TorchFunctionMode):
    """Tells a `Recorder` to refuse when a live value leaves torch."""

    def __init__(self, recorder: Any) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        name, recorder = getattr(function, "__name__", ""), self._recorder
        if name in _CONVERTING and recorder.is_live(arguments[0]):
            recorder.refuse(f"it branches on {recorder.noun}, or reads one as a Python number,")
        elif self._leaves_torch(name, arguments, options):
            recorder.refuse(f"it takes {recorder.noun} out of torch, as into NumPy or a list,")
        elif name == "__getitem__" and self._is_live_position(arguments[1]):
            # torch would read the position as a Python number. As a vector of one, it stays an index at run time.
            return function(arguments[0], arguments[1].reshape(1))[0]
        return function(*arguments, **options)

    def _leaves_torch(self, name: str, arguments: Any, options: dict[str, Any]) -> bool:
        if name in _EXPORTING:
            return bool(self._recorder.is_live(arguments[0]))
        if name == "tensor_split":  # it reads the positions of the cuts straight from memory
            return bool(self._recorder.is_live([arguments[1:], options.get("tensor_indices_or_sections")]))
        if name in _CONSTRUCTING:
            candidates = [*arguments, *options.values()]
        elif name in ("__getitem__", "__setitem__"):
            candidates = list(arguments[1]) if isinstance(arguments[1], tuple) else [arguments[1]]
        else:
            return False
        return any(isinstance(item, (list, tuple)) and self._recorder.is_live(item) for item in candidates)

    def _is_live_position(self, index: Any) -> bool:
        is_integer = isinstance(index, Tensor) and not index.dim() and index.dtype.is_signed
        return is_integer and bool(self._recorder.is_live(index))
