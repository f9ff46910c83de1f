"""Import an optional dependency, or say which extra installs it."""

import importlib
from typing import Any

__all__ = ["INSTALL_FAST", "require"]

INSTALL_FAST = "Install the 'fast' extra of torch_boundcorr, on Python 3.11 or later"


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which the '{extra}' extra of torch_boundcorr installs: "
            f'run pip install ".[{extra}]" in a clone of torch_boundcorr'
        ) from error
