"""Compile a recorded graph, and the bridge to it, unless the cache has them.

The work is done in other processes. So a crash there is harmless, Ctrl-C ends it at once, and nothing that torch's
compiler does on being imported touches the user's process.
"""

import hashlib
import os
import pickle
import platform
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import torch

from ..support.progress import notice
from .cache import fetch, store, workshop
from .recorder import Recording

__all__ = ["BRIDGE", "MODEL", "CompilerError", "compiled"]

BRIDGE, MODEL = "bridge.so", "model.so"
_HERE = Path(__file__).parent


class CompilerError(Exception):
    """Says what stood in the way, and what would help."""


def compiled(recording: Recording, size: int) -> tuple[bytes, bytes]:
    """The cache's entries for the bridge and for the graph, whose vector has this size."""
    if os.name != "posix":
        raise CompilerError("models are compiled only on Linux and macOS. On Windows, WSL would serve")
    inputs = [(size, torch.float64), *((len(pack), pack.dtype) for pack in recording.constants)]
    keys = {
        BRIDGE: _key(_source("bridge.cpp")),
        MODEL: _key(_source("inductor.py"), _source("step_operator.cpp"), recording.graph.code, repr(inputs)),
    }
    try:
        entries = {name: fetch(key) for name, key in keys.items()}
        missing = [name for name, entry in entries.items() if entry is None]
        with ExitStack() as stack:
            builds = {}
            for name in missing:
                folder = stack.enter_context(workshop())
                command = _bridge_command() if name == BRIDGE else _model_command(recording, inputs, folder)
                builds[name] = folder, stack.enter_context(_started(command, folder))
            if missing:
                notice("compiling the model, which takes about half a minute. Later runs will find it in the cache")
            for name, (folder, process) in builds.items():
                _require_success(process, folder / name)
                entries[name] = store(keys[name], sorted(folder.glob(Path(name).stem + ".*")))
    except OSError as error:
        raise CompilerError(f"the compiler could not run ({error})") from None
    return entries[BRIDGE] or b"", entries[MODEL] or b""


def _source(name: str) -> str:
    return (_HERE / name).read_text(encoding="utf-8")


def _key(*texts: str) -> str:
    """Code is built for one torch and one kind of processor. A home folder may be shared by several."""
    described = (torch.__version__, str(torch.version.git_version), torch.__file__, _processor(), *texts)
    return hashlib.sha256("\0".join(described).encode()).hexdigest()[:40]


@cache
def _processor() -> str:
    with suppress(OSError):
        if features := re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return features[0]
    return platform.machine() + platform.processor()


def _compiler() -> str:
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++"]
    for name in reversed(names) if sys.platform == "darwin" else names:
        if path := shutil.which(name):
            return os.path.abspath(path)
    raise CompilerError(f"no C++ compiler was found (looked for {' and '.join(names)}). Install one, or set CXX")


def _bridge_command() -> list[str]:
    home = Path(torch.__file__).parent
    return [
        _compiler(),
        str(_HERE / "bridge.cpp"),
        *("-std=c++20", "-O2", "-shared", "-fPIC", f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"),
        *(f"-I{home / 'include'}", f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-ltorch_cpu", "-lc10"),
        *("-o", BRIDGE),
    ]


def _model_command(recording: Recording, inputs: list[tuple[int, torch.dtype]], folder: Path) -> list[str]:
    (folder / "job.pickle").write_bytes(pickle.dumps((recording.graph, inputs)))
    return [sys.executable, "-m", f"{__package__}.inductor", "job.pickle", str(folder / MODEL)]


@contextmanager
def _started(command: list[str], folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    """The process and all its children end with the block. They write only into ``folder``."""
    paths = [str(_HERE.parents[1]), *(os.path.abspath(path) for path in sys.path if path)]
    environment = os.environ | {
        "CXX": _compiler(),
        "PYTHONPATH": os.pathsep.join(paths),
        "TMPDIR": str(folder),
        "TORCHINDUCTOR_CACHE_DIR": str(folder / "inductor"),
    }
    with open(folder / "log", "wb") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _require_success(process: subprocess.Popen[bytes], product: Path) -> None:
    if process.wait() == 0 and product.exists():
        return
    lines = product.with_name("log").read_text(errors="replace").splitlines()
    cause = next((line for line in reversed(lines) if re.search(r"(error|exception)\w*:", line, re.IGNORECASE)), None)
    cause = cause.strip()[:300] if cause else f"exit code {process.returncode}"
    raise CompilerError(f"the compiler failed ({cause}). A newer torch or C++ compiler may help")
