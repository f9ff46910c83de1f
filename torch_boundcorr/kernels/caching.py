"""Keep compiled kernels on disk. The private names of Numba's cache that the package uses are all here.

Numba notices a change only in a kernel's own file. Here an entry is also keyed on every file of this package that the
kernel's file imports, directly or not. So no helper or constant that a kernel can reach can leave stale code behind.
"""

import ast
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.ccallback import CFunc

__all__ = ["cached", "source_digest", "uncompiled_c_function"]


def cached(compiled: Any, function: Callable[..., Any]) -> Any:
    """Give a dispatcher our cache. It goes without one if no folder is writable, or if Numba's cache has changed."""
    with suppress(RuntimeError, OSError, AttributeError, TypeError):
        compiled._cache = _Cache(function)
    return compiled


def uncompiled_c_function(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Make a C function without compiling it.

    Numba's public ``cfunc`` would compile before we could give it our cache.
    """
    return CFunc(function, (signature.args, signature.return_type), {}, options)


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{source_digest(Path(function.__code__.co_filename))}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, source_stamp=None)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged entry can raise anything while it is unpickled, and is then rebuilt
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # writing can fail, as on a full disk
            super().save_overload(*arguments)


@cache
def source_digest(path: Path) -> str:
    """Hash a file, and all the files that it reaches by relative imports."""
    reached, pending = {path}, [path]
    while pending:
        new = _imported_by(pending.pop()) - reached
        reached |= new
        pending += new
    return hashlib.sha256(b"".join(own.read_bytes() for own in sorted(reached))).hexdigest()[:12]


@cache
def _imported_by(path: Path) -> set[Path]:
    """Return the files that a file imports at its top level. A kernel can see only its module's globals."""
    imports = [node for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.ImportFrom) and node.level]
    return {file for node in imports for file in _files_of(node, path)}


def _files_of(node: ast.ImportFrom, importer: Path) -> Iterator[Path]:
    module = importer.parents[node.level - 1].joinpath(*(node.module or "").split("."))
    for alias in node.names:
        submodule = module / alias.name
        candidates = submodule.with_suffix(".py"), submodule / "__init__.py", module / "__init__.py"
        yield next((file for file in candidates if file.is_file()), module.with_suffix(".py"))
