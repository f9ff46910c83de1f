"""Choose the terms of each log likelihood for ArviZ, add them up, and label the observations that count."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..results.sites import counted, is_factor, is_observation
from ..support.dtypes import Array, result_dtype
from ..support.extras import require
from ..support.messages import abridged, warn
from ..support.warning_classes import ModelWarning

__all__ = ["labelled_sums", "terms_to_sum"]


def terms_to_sum(sites: Mapping[str, Any], asked: Mapping[str, Sequence[str]] | None) -> dict[str, list[str]]:
    """Return the sites that make up each log likelihood. By default each observed site is one."""
    observed = [name for name, site in sites.items() if is_observation(site)]
    factors = [name for name, site in sites.items() if is_factor(site)]
    if asked is None:
        for name in (name for name in factors if sites[name]["cond_indep_stack"]):
            warn(
                f"the factor {name!r} is in a plate, but is left out of the log likelihood, so LOO and arviz.compare "
                f"ignore it. If it is a likelihood, pass log_likelihoods={ {'rows': [*observed[:3], name]} }. If it is "
                "a prior, list the other terms there",
                ModelWarning,
            )
        return {name: [name] for name in observed}
    if not isinstance(asked, Mapping):
        raise ValueError(f"log_likelihoods must be a dict from names to lists of sites, but is {abridged(asked)}")
    sums = {name: [terms] if isinstance(terms, str) else list(terms) for name, terms in asked.items()}
    for name, terms in sums.items():
        if not terms or len(set(terms)) < len(terms):
            raise ValueError(f"log_likelihoods[{name!r}] must name one or more different sites, but is {terms}")
        for term in terms:
            if term not in observed and term not in factors:
                raise ValueError(
                    f"log_likelihoods[{name!r}] names {term!r}, which is not one of the observed sites and factors "
                    f"{abridged(observed + factors)}"
                )
    return sums


def labelled_sums(
    sums: Mapping[str, list[str]],
    values: Mapping[str, Tensor],
    sites: Mapping[str, Any],
    coords: Mapping[str, Any],
    dims: Mapping[str, list[str]],
) -> Any:
    """Return an ``xarray.Dataset`` of the sums. Masked observations are left out, and the others keep their labels."""
    xarray = require("xarray", extra="arviz")
    dataset = xarray.Dataset()
    for name, terms in sums.items():
        total, is_counted = _sum(name, {term: values[term] for term in terms}, sites)
        if not is_counted.any():
            continue
        source = next((own for own in (name, *terms) if own in dims), name if name in sites else terms[0])
        defaults = [f"{source}_dim_{axis}" for axis in range(is_counted.ndim)]
        named = dims.get(source, [])[: len(defaults)]  # the axes of an event come last, and have been summed over
        axes = ["chain", "draw", *named, *defaults[len(named) :]]
        labels = {axis: np.asarray(coords.get(axis, range(size))) for axis, size in zip(axes, total.shape, strict=True)}
        array = _without_masked(xarray.DataArray(total, coords=labels, dims=axes), is_counted, name)
        # A dataset has one set of labels for each axis, so an axis that is masked otherwise gets a name of its own.
        clashes = [own for own in array.coords if own in dataset.coords and not dataset[own].equals(array[own])]
        dataset[name] = array.rename({own: f"{name}_{own}" for own in clashes})
    return dataset


def _sum(name: str, terms: Mapping[str, Tensor], sites: Mapping[str, Any]) -> tuple[Array, Array]:
    """Add up some terms by (chain, draw), and mark the entries that count. An axis that some lack is summed over."""
    shapes = {term: tuple(values.shape[2:]) for term, values in terms.items()}
    rank = max(map(len, shapes.values()))
    padded = np.array([(1,) * (rank - len(own)) + own for own in shapes.values()], int).reshape(len(terms), rank)
    shared = padded.min(0)
    if not ((padded == shared) | (shared == 1)).all() or shared.prod() == 1 < padded.prod(1).max():
        raise ValueError(f"the terms of log_likelihoods[{name!r}] must share their rows, but have the shapes {shapes}")
    total: Any = 0
    is_counted = torch.zeros(tuple(shared), dtype=torch.bool)
    for (term, values), shape in zip(terms.items(), padded.tolist(), strict=True):
        values = values.cpu().to(result_dtype(values)).reshape(*values.shape[:2], *shape)
        own = counted(sites[term]).cpu() | (values != 0).any(1).any(0)  # a mask may differ from draw to draw
        is_counted |= own.reshape(shape).sum_to_size(tuple(shared)) > 0
        total = total + values.sum_to_size(*values.shape[:2], *shared) if len(terms) > 1 else values
    return np.asarray(total), is_counted.numpy()


def _without_masked(array: Any, is_counted: Array, name: str) -> Any:
    """Drop the masked entries: along each axis if that can be done, and otherwise by listing those that are left."""
    if is_counted.all():
        return array
    axes, places = array.dims[2:], is_counted.nonzero()
    kept = [np.unique(own) for own in places]
    if is_counted[np.ix_(*kept)].all():
        return array.isel(dict(zip(axes, kept, strict=True)))
    variable = type(array.variable)
    return array.isel({axis: variable(f"{name}_observation", own) for axis, own in zip(axes, places, strict=True)})
