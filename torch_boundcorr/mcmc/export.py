"""The draws of an `MCMC` run as ArviZ's data, with all that its diagnostics and comparisons need."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..constraints import StructuredConstraint, free_correlations
from ..results.sites import run_at_draws
from ..support.arviz_data import arviz_from_groups
from ..support.dtypes import Array, result_dtype
from ..support.messages import pair_name, warn
from ..support.warning_classes import ModelWarning

__all__ = ["to_arviz"]


def to_arviz(
    model: Callable[[], Any] | None,
    samples: Mapping[str, Tensor],
    supports: Mapping[str, StructuredConstraint],
    statistics: Mapping[str, Array],
) -> Any:
    """Build ArviZ's data. The first two axes of the samples and of the sampler's statistics are (chain, draw)."""
    groups = {"posterior": {name: _array(values) for name, values in samples.items()}, "sample_stats": dict(statistics)}
    if model is not None:
        _add_sites_of_model(groups, model, samples)
    coords, dims = {}, {}
    for name, support in supports.items():
        correlations = _array(free_correlations(samples[name], support))
        plate = [f"{name}_plate_{axis}" for axis in range(correlations.ndim - 3)]
        groups["posterior"].setdefault(f"{name}_correlation", correlations)
        dims[f"{name}_correlation"] = [*plate, f"{name}_pair"]
        coords[f"{name}_pair"] = [pair_name(i, j, support.names) for i, j in support.free_pairs]
    return arviz_from_groups(groups, coords, dims)


def _add_sites_of_model(groups: dict[str, Any], model: Callable[[], Any], samples: Mapping[str, Tensor]) -> None:
    chains_and_draws = next(iter(samples.values())).shape[:2]
    draws = {name: values.flatten(0, 1) for name, values in samples.items()}
    found = run_at_draws(model, draws, with_likelihoods=True)
    if found.missing is not None:
        warn(
            f"the latent site {found.missing!r} has no draws, so the deterministic sites and log likelihoods that "
            "follow it are left out. If save_params left it out, save it. If it is enumerated, sum it out with a "
            "mixture distribution",
            ModelWarning,
        )
    for name, values in found.deterministic.items():
        groups["posterior"][name] = _array(values.unflatten(0, chains_and_draws))
    groups["observed_data"] = {name: _array(values) for name, values in found.observed.items()}
    groups["log_likelihood"] = {}
    for name, values in found.log_likelihoods.items():
        is_observed = (values != 0).any(0)  # a masked observation has a log likelihood of 0 at every draw
        values = values if is_observed.all() else values[:, is_observed]
        groups["log_likelihood"][name] = _array(values.unflatten(0, chains_and_draws))


def _array(values: Tensor) -> Array:
    """NumPy has no bfloat16, so half precision is widened."""
    return (values.to(result_dtype(values)) if values.is_floating_point() else values).numpy(force=True)
