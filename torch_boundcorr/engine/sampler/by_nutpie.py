"""nutpie's NUTS on a density. Every private name of nutpie that the package uses is here.

Only nutpie's compiled core is loaded. Its Python side takes a C function only from PyMC, and it imports ArviZ, which
takes seconds, warns, and writes to the home folder. If the core is not as expected, it counts as missing.
"""

import ctypes
import importlib.machinery
import importlib.util
import sys
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from ... import kernels
from ...support.dtypes import Array
from ...support.threads import usable_cores
from .chains import DENSITY_IN_C, OUTSIDE, Chains, Density, Log, NativeDensity, Settings, latest_points
from .moving import Frame

__all__ = ["core", "run_chains"]

_CORE = "nutpie._lib"
_POLL_SECONDS = 0.1
#: nutpie hands each draw to a function: status = keep(size, size kept, point, kept, constants).
_KEEP_IN_C = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, ctypes.c_size_t, *[ctypes.c_void_p] * 3)
_loading = threading.Lock()


def core() -> Any:
    """Return nutpie's compiled module, or None."""
    with _loading:
        return _tried_core()


@cache
def _tried_core() -> Any:
    try:
        module = _load_core()
        trial = _Chain(module, lambda u: (-u @ u / 2, -u), np.ones(1), Settings(1, 2, 0, np.arange(1)), _Shared())
        trial.run(seed=0)
    except (ImportError, AttributeError, TypeError, ValueError, KeyError):
        return None
    return module


def _load_core() -> Any:
    package = importlib.util.find_spec("nutpie")
    spec = package and importlib.machinery.PathFinder.find_spec(_CORE, package.submodule_search_locations)
    if spec is None or spec.loader is None:
        raise ImportError("nutpie is not installed")
    if _CORE not in sys.modules:
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[_CORE] = module  # where a later import of nutpie finds it
    return sys.modules[_CORE]


def run_chains(
    density: Density, starts: list[tuple[Array | Frame, int]], settings: Settings, tick: Callable[..., Any]
) -> list[Chains]:
    """Run a chain from each start, which comes with its seed. A density in Python runs one chain at a time."""
    shared = _Shared()
    chains = [_Chain(core(), density, start, settings, shared) for start, _ in starts]
    with ThreadPoolExecutor(usable_cores() if isinstance(density, NativeDensity) else 1) as pool:
        try:
            runs = [pool.submit(chain.run, seed) for chain, (_, seed) in zip(chains, starts, strict=True)]
            shown, pending = 0, set(runs)
            while pending:
                finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for run in finished:
                    run.result()
                done = sum(int(chain.log.transitions[0]) for chain in chains)
                tick(done - shown)
                shown = done
        finally:
            shared.stop.set()
    return [run.result() for run in runs]


class _Shared:
    """What the threads of one run's chains share."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        #: Pyro has one stack of handlers for all threads, so only one chain at a time may call a density in Python.
        self.turn_in_python = threading.Lock()


class _Chain:
    """One chain with a nutpie sampler of its own. A shared sampler would not say which chain a draw belongs to."""

    def __init__(self, core: Any, density: Density, start: Array | Frame, settings: Settings, shared: _Shared) -> None:
        self.core, self.density, self.settings = core, density, settings
        self.stop, self.turn_in_python = shared.stop, shared.turn_in_python
        self.frame = start if isinstance(start, Frame) else None
        self.start = np.zeros(len(start.origin)) if isinstance(start, Frame) else start
        #: Draws go straight into the log, so nutpie stores neither them nor the warm-up.
        self.log = Log.empty(settings, len(self.start))
        self.error: BaseException | None = None

    def run(self, seed: int) -> Chains:
        if self.stop.is_set():
            raise InterruptedError
        sampler = self._start_sampler(seed)
        try:
            while not self._has_finished(sampler):
                if self.stop.is_set() or self.error is not None:
                    raise InterruptedError
        except BaseException as error:
            with suppress(Exception):
                sampler.abort()
            raise self.error or error from None
        if self.error is not None:
            raise self.error
        _, (statistics,) = sampler.take_results().get_arrow_trace()

        def column(name: str) -> Array:
            return np.array(statistics.column(name).to_pylist()[self.settings.warmup :])

        ends = statistics.column("divergence_end").to_pylist()[self.settings.warmup :]
        return Chains(
            points=self.log.points,
            diverging=column("diverging"),
            leapfrogs=column("n_steps"),
            moved=column("index_in_trajectory") != 0,
            whole_draws=self.log.whole_draws,
            rejected=self.log.rejected,
            divergence_ends=latest_points([end for end in ends if end is not None], len(self.start)),
            log_densities=column("logp"),
            energies=column("energy"),
            acceptances=column("mean_tree_accept"),
            step_sizes=column("step_size"),
        )

    @staticmethod
    def _has_finished(sampler: Any) -> bool:
        try:
            sampler.wait(_POLL_SECONDS)
        except TimeoutError:
            return False
        return True

    def _native_density(self) -> NativeDensity:
        """Return the density that nutpie calls, which is in this chain's own coordinates if it has any."""
        density, frame = self.density, self.frame
        if not isinstance(density, NativeDensity):
            logged: Density = partial(self.log.evaluate, density)
            callback = DENSITY_IN_C(partial(self._evaluate, partial(frame.density_at, logged) if frame else logged))
            return NativeDensity(_address(callback), 0, callback)
        density = density if density.renew is None else density.renew()
        if frame is None:
            return density
        from .keeping import framed_density

        callback = DENSITY_IN_C(partial(self._evaluate, partial(self.log.evaluate, density.in_python or density)))
        framed = framed_density(density, _address(callback), frame, self.log)
        return NativeDensity(framed.function, framed.constants, (framed, callback))

    def _start_sampler(self, seed: int) -> Any:
        core, density, start, size = self.core, self._native_density(), self.start, len(self.start)
        model = core.PyMcModel(
            core.LogpFunc(density.function, density.constants, density),
            core.ExpandFunc(size, 1, *self._keeper()),
            core.PyVariable.new_variables(["unused"], ["float64"], [()], {}, {}),
            size,
            {},  # the sizes of named axes
            {},  # and their labels
            lambda _: start,
            None,  # no normalising flow
        )
        arguments = [self._nutpie_settings(seed), 1, model, core.ProgressType.none()]
        if hasattr(core, "PyMclmcSettings"):  # later releases also take a callback, and its period in ms
            arguments += [None, 1000]
        return core.PySampler.from_pymc(*arguments, core.PyStorage.arrow())

    def _keeper(self) -> tuple[int, int, Any]:
        """Return the addresses of a function that keeps a draw and of its constants, and what keeps them valid."""
        if isinstance(self.density, NativeDensity) and kernels.can_serve():
            from .keeping import keeper

            bound = keeper(self.log)
            return *bound.link, bound
        callback = _KEEP_IN_C(self._keep)
        return _address(callback), 0, callback

    def _nutpie_settings(self, seed: int) -> Any:
        settings, kinds = self.settings, self.core.PyNutsSettings
        values: dict[str, Any] = {
            "num_chains": 1,
            "num_tune": settings.warmup,
            "num_draws": settings.draws,
            "target_accept": settings.acceptance,
            "maxdepth": settings.depth,
            "store_divergences": True,
        }
        if settings.step_size is not None:
            values["initial_step"] = settings.step_size
        if not settings.adapts_step_size:
            values |= {"step_size_adapt_method": str(settings.step_size), "step_size_jitter": None}
        own = kinds.LowRank(seed) if settings.has_low_rank else kinds.Diag(seed)
        for name, value in values.items():
            setattr(own, name, value)
        return own

    def _evaluate(self, density: Density, size: int, point: int, gradient: int, value: int, _: Any) -> int:
        if self.stop.is_set() or self.error is not None:
            return OUTSIDE
        try:
            with self.turn_in_python:
                log_density, slope = density(_array_at(point, size).copy())
        except BaseException as error:
            self.error = error
            return OUTSIDE
        _array_at(value, 1)[0], _array_at(gradient, size)[:] = log_density, slope
        return 0 if np.isfinite(log_density) and np.isfinite(slope).all() else OUTSIDE

    def _keep(self, size: int, _: int, point: int, *__: Any) -> int:
        self.log.keep(_array_at(point, size))
        return 0


def _address(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


def _array_at(address: int, size: int) -> Array:
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))
