"""Pyro's MCMC, on a compiled density and nutpie's sampler."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer.mcmc.api import MCMC as PyroMCMC
from pyro.infer.mcmc.util import print_summary
from torch import Tensor

from ..constraints import free_correlations
from ..engine.sampler import can_refit
from ..results.draws import Fitted, supports_of
from ..support.dtypes import Array
from ..support.internals import keeping_validation
from ..support.messages import pair_name, warn
from ..support.sizes import read_integer
from ..support.threads import one_thread, pyro_turn
from ..support.warning_classes import ChainWarning
from ..transforms.choices import with_quick_method
from .arguments import require_known_sites, require_starts, require_tensors_by_chain
from .evidence import log_evidence
from .export import Additions, to_arviz
from .health import check_chains
from .retries import Run, sample_with_retries
from .sampling import Sampler, warn_of_obstacles
from .settings import (
    as_given,
    can_read,
    leave_results,
    may_shorten_steps,
    problem_of,
    settings_of,
    sites_in_dense_blocks,
    what_is_not_served,
)
from .supports import warn_of_moving_supports
from .target import Problem, Site, Target
from .validation import warn_of_invalid_data

__all__ = ["MCMC"]

# The kernel's mass matrix is estimated from about this many draws. A very short run makes a few more for that purpose.
_DRAWS_FOR_MASS, _MIN_DRAWS_FOR_MASS = 500, 50
_MAX_ERROR_OF_EVIDENCE = 0.3


class MCMC(PyroMCMC):
    """``pyro.infer.MCMC``, with the same arguments and methods, and many times as fast under NUTS.

    It records the model's density once, compiles it, and runs the chains in parallel on nutpie. The compiled density
    is held to Pyro's own, before sampling and after. Whatever stands in the way, it takes the next fastest route,
    and warns once. It also warns of divergences, of chains that disagree and of too few effective draws.

    During the warm-up it finds the coordinates that suit each group of normal effects, so a hierarchy is best written
    centred. The draws are those of the model as it is written. ``recentre=False`` turns that off.

    For full speed it needs the ``fast`` extra.

    Example:
        >>> import torch_boundcorr as bc
        >>> def model():
        ...     pyro.sample("L", bc.BoundedLKJCholesky(3, 2.0, lower=0.0))
        >>> pyro.set_rng_seed(0)
        >>> mcmc = bc.MCMC(pyro.infer.NUTS(model), num_samples=1000)
        >>> mcmc.run()
        >>> mcmc.get_samples()["L"].shape
        torch.Size([1000, 3, 3])
    """

    #: The sampler's statistics by (chain, draw), under ArviZ's names. Pyro's own MCMC and release 0.4.0 keep none.
    _statistics: dict[str, Array] | None = None
    #: Releases before 0.6.0 stored neither these settings, nor what the last run recentred and how it fared.
    recentre = True
    _has_default_warmup = False
    _recentred: tuple[str, ...] = ()
    _is_healthy: bool | None = None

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
        recentre: bool = True,
    ) -> None:
        read_integer("num_samples", num_samples, least=1)
        read_integer("warmup_steps", warmup_steps or 0, least=0)
        read_integer("num_chains", num_chains, least=1)
        require_tensors_by_chain(initial_params or {}, num_chains)
        if not isinstance(recentre, bool):
            raise ValueError(f"recentre must be True or False, but is {recentre!r}")
        if isinstance(save_params, str):
            save_params = [save_params]
        #: These are the arguments for Pyro's own MCMC, if it must serve.
        self._arguments: dict[str, Any] = {
            "initial_params": initial_params,
            "hook_fn": hook_fn,
            "mp_context": mp_context,
            "disable_progbar": disable_progbar,
            "disable_validation": disable_validation,
            "transforms": transforms,
            # Pyro packs the sites in the order given, but unpacks them sorted.
            "save_params": None if save_params is None else sorted(set(save_params)),
        }
        # With more chains, Pyro would start to set up processes, or warn that it has too few cores for them.
        with as_given(kernel):
            super().__init__(kernel, num_samples, warmup_steps, num_chains=1, **self._arguments)
        self.num_chains, self.recentre = num_chains, recentre
        self._has_default_warmup = warmup_steps is None
        self._has_said: set[str] = set()

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample, with these arguments for the model."""
        with pyro_turn(), keeping_validation(), as_given(self.kernel):
            cause = what_is_not_served(
                self.kernel, self.warmup_steps, self._arguments["hook_fn"], (*args, *kwargs.values())
            )
            if can_read(self.kernel):
                # If Pyro's own MCMC is to serve, it gets the random numbers that it would have had.
                with self._isolated(), torch.random.fork_rng(devices=[], enabled=cause is not None):
                    target = self._checked_target(problem_of(self.kernel, args, kwargs, self._given_starts()))
                    cause = cause or _what_nutpie_cannot_sample(target)
                    if cause is None:
                        self._keep(self._run_on_nutpie(target))
            if cause is not None:
                self._say([f"It runs as Pyro's own MCMC, as {cause}"])
                self._run_on_pyro(args, kwargs)
        self._args, self._kwargs = args, kwargs
        self._is_healthy = self._check_chains()

    def log_evidence(self) -> tuple[float, float]:
        """Return the log of the marginal likelihood, and its standard error, by bridge sampling from the draws.

        The difference between two models' values is their log Bayes factor. This package's priors count as normalised,
        whether or not they were given ``normalized=True``. A ``pyro.factor`` counts as it stands.

        Raises:
            ValueError: If a prior is improper or masked, a latent was not saved, or there are under 200 draws.
        """
        samples = self._draws()
        if not can_read(self.kernel):
            raise ValueError(f"log_evidence needs a NUTS or HMC kernel, but has {type(self.kernel).__name__}")
        with pyro_turn(), keeping_validation(), self._isolated(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            problem = problem_of(self.kernel, self._args, self._kwargs, None)
            value, error = log_evidence(problem, samples, self._say, self._arguments["disable_progbar"])
        if not (self._check_chains() if self._is_healthy is None else self._is_healthy):
            warn(
                "the evidence and its error may be wrong, as the chains were not healthy. Mend what the run's own "
                "warnings name, and run again",
                ChainWarning,
            )
        if not error <= _MAX_ERROR_OF_EVIDENCE:
            warn(
                f"the log evidence has a standard error of {error:.2g}, and may be off by more than that suggests. "
                f"Try num_samples={10 * self.num_samples}, or integrate out some of the latents",
                ChainWarning,
            )
        return value, error

    def to_arviz(
        self,
        *,
        posterior_predictive: Mapping[str, Tensor] | None = None,
        prior: Mapping[str, Tensor] | None = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihoods: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """Return the run as ArviZ's ``InferenceData``, or under ArviZ 1 its ``DataTree``. Needs the ``arviz`` extra.

        The posterior has the latent and deterministic sites, and a variable such as ``L_correlation`` for each site
        with a prior from this package. The other groups have each observation's log likelihood, the observed data and
        the sampler's statistics.

        Args:
            posterior_predictive: The result of `Predictive` on this run's draws.
            prior: The result of `Predictive` on the prior. Its observed sites go to the group ``prior_predictive``.
            coords: The labels along each named axis, as in ArviZ.
            dims: The names of each site's axes, as in ArviZ.
            log_likelihoods: The log likelihoods to give, in place of one for each observed site. Each name has a list
                of the observed sites and factors to add up. A ``pyro.factor`` counts only if it is listed here.
        """
        samples, model = self._draws(), getattr(self.kernel, "model", None)
        return to_arviz(
            Fitted(samples, 2, supports_of(self.transforms), model and partial(model, *self._args, **self._kwargs)),
            {"diverging": self._diverging(), **(self._statistics or {})},
            Additions(posterior_predictive or {}, prior or {}, coords or {}, dims or {}, log_likelihoods),
        )

    def summary(self, prob: float = 0.9) -> None:
        """Print Pyro's table of the draws, with a row for each free correlation of this package's priors."""
        supports, columns = supports_of(self.transforms), {}
        for name, values in self._draws().items():
            if name not in supports:
                columns[name] = values
                continue
            correlations = free_correlations(values, supports[name]).unbind(-1)
            for pair, own in zip(supports[name].free_pairs, correlations, strict=True):
                columns[f"{name}[{pair_name(*pair, supports[name].names)}]"] = own
        print_summary(columns, prob=prob)
        print(f"Number of divergences: {self._diverging().sum()}")

    def _draws(self) -> dict[str, Tensor]:
        if self._samples is None:
            raise ValueError("this MCMC object has no draws yet: call its run() first")
        return self._samples

    def _check_chains(self) -> bool:
        with one_thread():
            return check_chains(self._samples, self.transforms or {}, self._diverging(), self._recentred)

    def _diverging(self) -> Array:
        diverging = np.zeros((self.num_chains, self.num_samples), bool)
        for chain, own in enumerate(self._diagnostics):
            diverging[chain, own.get("divergences", [])] = True
        return diverging

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        validation = (
            nullcontext() if self.disable_validation is None else pyro.validation_enabled(not self.disable_validation)
        )
        with pyro.poutine.block(), validation, one_thread():
            yield

    def _say(self, obstacles: list[str]) -> None:
        warn_of_obstacles(self._has_said, obstacles)

    def _given_starts(self) -> list[dict[str, Tensor]] | None:
        given = self._arguments["initial_params"]
        if given and self.num_chains > 1:
            return [{name: values[chain] for name, values in given.items()} for chain in range(self.num_chains)]
        given = given or self.kernel.initial_params
        return [given] * self.num_chains if given else None

    def _run_on_pyro(self, args: Any, kwargs: Any) -> None:
        mcmc = PyroMCMC(self.kernel, self.num_samples, self.warmup_steps, num_chains=self.num_chains, **self._arguments)
        mcmc.run(*args, **kwargs)
        self._samples, self._diagnostics, self.transforms = mcmc._samples, mcmc._diagnostics, mcmc.transforms
        self._statistics, self._recentred = None, ()

    def _checked_target(self, problem: Problem) -> Target:
        """Find the model's sites, and hold the arguments that name them to those."""
        # Coordinates that the user gives or reads are those of Pyro's own maps.
        has_coordinates = problem.starts is not None or self._arguments["transforms"] is not None
        target = Target(problem, None if has_coordinates else with_quick_method)
        require_known_sites("save_params", getattr(self.kernel, "save_params", []), target.sites)
        require_known_sites("full_mass", sites_in_dense_blocks(self.kernel), target.sites)
        require_starts(problem.starts or [], target.sites)
        warn_of_moving_supports(problem)
        warn_of_invalid_data(problem)
        return target

    def _saved(self, target: Target) -> list[Site]:
        names = getattr(self.kernel, "save_params", None)
        return [site for site in target.sites if names is None or site.name in names]

    def _run_on_nutpie(self, target: Target) -> Run:
        is_kept = np.zeros(target.size, bool)
        for site in self._saved(target) + [site for site in target.sites if site.support is not None]:
            is_kept[site.place] = True
        num_draws = max(self.num_samples, min(self.warmup_steps, _MIN_DRAWS_FOR_MASS))
        settings = settings_of(self.kernel, num_draws, self.warmup_steps, np.flatnonzero(is_kept))
        settings = settings._replace(may_shorten_warmup=self._has_default_warmup)
        is_quiet, recentre = self._arguments["disable_progbar"], self.recentre and can_refit(settings)
        sampler_for = partial(Sampler, report=self._say, is_quiet=is_quiet, recentre=recentre)
        starts_for = partial(Target.starts, count=self.num_chains)
        return sample_with_retries(target, sampler_for, starts_for, settings, may_shorten_steps(self.kernel))

    def _keep(self, run: Run) -> None:
        """Store the draws, the diagnostics and the kernel's state as Pyro does."""
        target, chains, given = run.target, run.chains, self._arguments["transforms"]
        asked = np.s_[:, : self.num_samples]
        self.transforms = target.pyro_transforms if given is None else given
        self._recentred = tuple(effects.name for effects in run.route.target.effects)
        self._samples = {}
        for site in self._saved(target):
            coordinates = run.coordinates(site)[asked].to(site.dtype).contiguous()
            if site.support is not None:
                self._samples[site.name] = site.transform(coordinates)
            elif site.name in self.transforms:
                self._samples[site.name] = self.transforms[site.name].inv(coordinates)
            else:
                self._samples[site.name] = coordinates
        self._diagnostics = [
            {"divergences": np.flatnonzero(diverging).tolist(), "acceptance rate": float(moved.mean())}
            for diverging, moved in zip(chains.diverging[asked], chains.moved[asked], strict=True)
        ]
        statistics = {
            "n_steps": chains.leapfrogs,
            "step_size": chains.step_sizes,
            "acceptance_rate": chains.acceptances,
            "energy": chains.energies,
            "lp": chains.log_densities,
        }
        self._statistics = {name: values[asked] for name, values in statistics.items() if not np.isnan(values).all()}
        state = {
            "step_size": float(chains.step_sizes.mean()),
            "transforms": target.pyro_transforms,
            "potential_fn": target.pyro_potential,
        }
        leave_results(self.kernel, state, {site.name: _in_pyros_coordinates(run, site) for site in target.sites})


def _what_nutpie_cannot_sample(target: Target) -> str | None:
    if not target.is_on_cpu:
        return "the model is not on the CPU. Unless it is very large, move it there"
    return None if target.size else "the model has no continuous latent"


def _in_pyros_coordinates(run: Run, site: Site) -> Tensor:
    """Return some of a site's draws as the rows of a matrix."""
    draws = run.coordinates(site).flatten(0, 1)
    draws = draws[:: max(1, len(draws) // _DRAWS_FOR_MASS)]
    if site.support is not None and site.support != site.constraint:
        draws = run.target.pyro_transforms[site.name](site.transform(draws)).nan_to_num(0.0, 0.0, 0.0)
    return draws.reshape(len(draws), site.shape.numel()).to(torch.promote_types(site.dtype, torch.float32))
