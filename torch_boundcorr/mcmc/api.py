"""Pyro's MCMC, on a compiled density and nutpie's sampler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from .. import kernels
from ..sampler import Chains, has_nutpie, run_nuts
from ..support.extras import INSTALL_FAST
from ..support.internals import keeping_validation
from ..support.messages import warn
from ..support.threads import one_thread, pyro_turn
from .health import check_chains
from .maps import is_near_wall, with_careful_method, with_method
from .routes import checks_at, routes
from .settings import problem_of, settings_of, what_is_not_served
from .target import Problem, Site, Target

__all__ = ["MCMC"]

_FEW_DIVERGENCES = 0.005


class MCMC(pyro.infer.MCMC):
    """``pyro.infer.MCMC``, with the same arguments and methods, and many times as fast under NUTS.

    It traces the model's density once, compiles it, and runs the chains in parallel on nutpie. The compiled density
    is held to Pyro's own, before sampling and after. Whatever stands in the way, it takes the next fastest route,
    and warns once. It also warns of divergences, of chains that disagree and of too few effective draws.

    For full speed it needs the ``fast`` extra and a C++ compiler. Compiled models are cached on disk.
    """

    def __init__(
        self,
        kernel: Any,
        num_samples: int,
        warmup_steps: int | None = None,
        initial_params: dict[str, Tensor] | None = None,
        num_chains: int = 1,
        hook_fn: Callable[..., Any] | None = None,
        mp_context: str | None = None,
        disable_progbar: bool = False,
        disable_validation: bool | None = True,
        transforms: dict[str, Any] | None = None,
        save_params: list[str] | None = None,
    ) -> None:
        #: For Pyro's own MCMC, if it must serve.
        self._arguments: dict[str, Any] = {
            "initial_params": initial_params,
            "hook_fn": hook_fn,
            "mp_context": mp_context,
            "disable_progbar": disable_progbar,
            "disable_validation": disable_validation,
            "transforms": transforms,
            "save_params": save_params,
        }
        # With more chains, Pyro would start to set up processes, or warn that it has too few cores for them.
        super().__init__(kernel, num_samples, warmup_steps, num_chains=1, **self._arguments)
        self.num_chains = num_chains
        if initial_params and num_chains > 1:
            self._validate_initial_params(initial_params)
        self._has_said: set[str] = set()

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample, with these arguments for the model."""
        self._args, self._kwargs = args, kwargs
        cause = what_is_not_served(
            self.kernel, self.warmup_steps, self._arguments["hook_fn"], (*args, *kwargs.values())
        )
        with pyro_turn(), keeping_validation():
            if cause is None:
                with self._isolated():
                    cause = self._run_on_nutpie(problem_of(self.kernel, args, kwargs, self._given_starts()))
            if cause is not None:
                self._say([f"It runs as Pyro's own MCMC, as {cause}"])
                self._run_on_pyro(args, kwargs)
        diverging = np.zeros((self.num_chains, self.num_samples), bool)
        for chain, own in enumerate(self._diagnostics):
            diverging[chain, own.get("divergences", [])] = True
        with one_thread():
            check_chains(self._samples, self.transforms or {}, diverging)

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        validation = (
            nullcontext() if self.disable_validation is None else pyro.validation_enabled(not self.disable_validation)
        )
        with pyro.poutine.block(), validation, one_thread():
            yield

    def _say(self, obstacles: list[str]) -> None:
        if unsaid := [obstacle for obstacle in obstacles if obstacle not in self._has_said]:
            self._has_said.update(unsaid)
            warn("this run is slower than it could be. " + ". ".join(unsaid))

    def _given_starts(self) -> list[dict[str, Tensor]] | None:
        given = self._arguments["initial_params"]
        if given and self.num_chains > 1:
            return [{name: values[chain] for name, values in given.items()} for chain in range(self.num_chains)]
        given = given or self.kernel.initial_params
        return [given] * self.num_chains if given else None

    def _run_on_pyro(self, args: Any, kwargs: Any) -> None:
        mcmc = pyro.infer.MCMC(
            self.kernel, self.num_samples, self.warmup_steps, num_chains=self.num_chains, **self._arguments
        )
        mcmc.run(*args, **kwargs)
        self._samples, self._diagnostics, self.transforms = mcmc._samples, mcmc._diagnostics, mcmc.transforms

    def _run_on_nutpie(self, problem: Problem) -> str | None:
        """Or say why that cannot be done."""
        # Coordinates that the user gives or reads are those of Pyro's own maps.
        has_coordinates = problem.starts is not None or self._arguments["transforms"] is not None
        target = Target(problem, (lambda constraint: constraint) if has_coordinates else with_method)
        if not target.is_on_cpu:
            return "the model is not on the CPU. Unless it is very large, move it there"
        if not target.size:
            return "the model has no continuous latent"
        chains = self._sample(target)
        if chains.diverging.any() and not has_coordinates and _may_have_met_wall(target, chains):
            careful = Target(problem, with_careful_method)
            if [site.constraint for site in careful.sites] != [site.constraint for site in target.sites]:
                target, chains = careful, self._sample(careful, "sampling again, under the entropic map")
        self._keep(target, chains)
        return None

    def _saved(self, target: Target) -> list[Site]:
        by_name = {site.name: site for site in target.sites}
        return [by_name[name] for name in sorted(getattr(self.kernel, "save_params", by_name))]

    def _sample(self, target: Target, task: str = "sampling") -> Chains:
        """By the fastest route whose density proves to be Pyro's."""
        places = np.arange(target.size)
        kept = np.concatenate([places[:0], *(places[site.place] for site in self._saved(target))])
        starts = target.starts(self.num_chains)
        settings = settings_of(self.kernel, self.num_samples, self.warmup_steps, kept)
        obstacles = _what_is_not_installed()
        for route in routes(target, starts, obstacles):
            self._say(obstacles)
            chains = run_nuts(route.density, starts, settings, task, is_quiet=self._arguments["disable_progbar"])
            if route.is_pyros_own:
                break
            draws = list(chains.whole_draws.reshape(-1, target.size))
            agrees = route.agrees(target, checks_at(target, draws))
            if agrees and (not chains.diverging.any() or route.has_no_holes(target, draws)):
                break
        return chains

    def _keep(self, target: Target, chains: Chains) -> None:
        """Store the draws as Pyro does."""
        given = self._arguments["transforms"]
        self.transforms = target.pyro_transforms if given is None else given
        self._samples, start = {}, 0
        for site in self._saved(target):
            size = site.shape.numel()
            coordinates = torch.from_numpy(chains.points[..., start : start + size]).to(site.dtype)
            coordinates = coordinates.reshape(self.num_chains, self.num_samples, *site.shape).contiguous()
            if site.constraint is not None and given is None:
                self._samples[site.name] = site.transform(coordinates)
            elif site.name in self.transforms:
                self._samples[site.name] = self.transforms[site.name].inv(coordinates)
            else:
                self._samples[site.name] = coordinates
            start += size
        self._diagnostics = [
            {"divergences": np.flatnonzero(diverging).tolist(), "acceptance rate": float(moved.mean())}
            for diverging, moved in zip(chains.diverging, chains.moved, strict=True)
        ]


def _may_have_met_wall(target: Target, chains: Chains) -> bool:
    """A few divergences are put down to the guarded map only if some draws are near its wall."""
    if chains.diverging.mean() > _FEW_DIVERGENCES:
        return True
    draws = torch.from_numpy(chains.whole_draws)
    return any(
        is_near_wall(site.transform(site.coordinates(draws)), site.constraint)
        for site in target.sites
        if site.constraint is not None and site.constraint.method == "guarded"
    )


def _what_is_not_installed() -> list[str]:
    obstacles = []
    if not has_nutpie():
        obstacles.append(f"Without nutpie, Pyro's NUTS runs the chains one after another. {INSTALL_FAST}")
    if not kernels.can_serve():
        obstacles.append(f"Without Numba's kernels, the maps and small solves run in plain torch. {INSTALL_FAST}")
    return obstacles
