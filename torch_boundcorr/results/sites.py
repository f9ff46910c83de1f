"""Run a Pyro model at each posterior draw, to find its deterministic sites and its observations' log likelihoods."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from .. import kernels
from ..engine.compiler import Recorder
from ..support.internals import can_record, keeping_validation
from ..support.progress import progress
from ..support.threads import one_thread, pyro_turn

__all__ = ["SiteDraws", "run_at_draws"]

#: An evaluator takes the latents' values to some tensors, by the kind of result and the name of the site.
_Evaluate = Callable[[Mapping[str, Tensor]], dict[tuple[str, str], Tensor]]
# Compiling takes about as long as running the model this often.
_FEW_DRAWS = 100


class SiteDraws(NamedTuple):
    """What a model gives at its draws. Each dict is by the name of a site."""

    deterministic: dict[str, Tensor]
    log_likelihoods: dict[str, Tensor]
    observed: dict[str, Tensor]
    #: The first latent site that has no draws, as an enumerated one has not. The sites after it are left out.
    missing: str | None


def run_at_draws(
    model: Callable[[], Any],
    draws: Mapping[str, Tensor],
    with_likelihoods: bool = False,
    recorder_type: type[Recorder] = Recorder,
) -> SiteDraws:
    """Run the model at each draw. Draws lie along the first axis of the latents, and of the sites that are returned."""

    def sites_at(values: Mapping[str, Tensor]) -> tuple[list[Any], str | None]:
        trace = poutine.trace(poutine.condition(model, data=dict(values))).get_trace()
        sites: list[Any] = []
        for name, site in poutine.util.prune_subsample_sites(trace).nodes.items():
            if site["type"] == "sample" and name not in values:
                if not site["is_observed"]:
                    return sites, name
                sites.append(site)
        return sites, None

    def evaluate(values: Mapping[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        results = {}
        for site in sites_at(values)[0]:
            if site["infer"].get("_deterministic"):
                results["deterministic", site["name"]] = site["value"]
            elif with_likelihoods and _is_observation(site):
                log_prob = site["fn"].log_prob(site["value"])
                results["likelihood", site["name"]] = scale_and_mask(log_prob, site["scale"], site["mask"])
        return results

    with (
        pyro_turn(),
        keeping_validation(),
        pyro.validation_enabled(False),
        poutine.block(),
        one_thread(),
        torch.no_grad(),
        torch.random.fork_rng(devices=[]),
    ):
        sites, missing = sites_at({name: values[0] for name, values in draws.items()})
        results = _at_each_draw(evaluate, draws, recorder_type)
    return SiteDraws(
        deterministic={name: values for (kind, name), values in results.items() if kind == "deterministic"},
        log_likelihoods={name: values for (kind, name), values in results.items() if kind == "likelihood"},
        observed={site["name"]: site["value"] for site in sites if _is_observation(site)},
        missing=missing,
    )


def _is_observation(site: Any) -> bool:
    """Return whether a site holds data. Pyro also marks factors and deterministic sites as observed."""
    return not site["infer"].get("_deterministic") and not isinstance(site["fn"], Unit) and site["value"].numel() > 0


def _at_each_draw(
    evaluate: _Evaluate, draws: Mapping[str, Tensor], recorder_type: type[Recorder]
) -> dict[tuple[str, str], Tensor]:
    count = len(next(iter(draws.values())))

    def draw_at(index: int) -> dict[str, Tensor]:
        return {name: values[index].clone(memory_format=torch.contiguous_format) for name, values in draws.items()}

    results = {key: value.new_empty(count, *value.shape) for key, value in evaluate(draw_at(0)).items()}
    if results and count > _FEW_DRAWS:
        evaluate = _compiled(evaluate, draw_at(0), draw_at(-1), recorder_type)
    with progress("running the model at each draw", count) as tick:
        for index in range(count if results else 0):
            for key, value in evaluate(draw_at(index)).items():
                results[key][index] = value
            tick()
    return results


def _compiled(
    evaluate: _Evaluate, first: dict[str, Tensor], last: dict[str, Tensor], recorder_type: type[Recorder]
) -> _Evaluate:
    """Compile at the first draw and check at the last. If either fails, return the function as it is."""
    if not kernels.can_serve() or not can_record():
        return evaluate
    from ..engine.compiler.program import Program, Workspace

    try:
        recorder = recorder_type(list(first.values()), "a latent")
        with recorder.recording():
            recorded = evaluate(first)
        workspace = Workspace(Program(recorder.finish(list(recorded.values()))))
    except Exception:
        return evaluate

    def compiled(values: Mapping[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        outcome = workspace([value.reshape(-1) for value in values.values()])
        return dict(zip(recorded, outcome.outputs, strict=True)) if outcome.outputs else evaluate(values)

    found, expected = compiled(last), evaluate(last)
    tolerance = workspace.program.graph.epsilon**0.5
    for key, values in expected.items():
        if not torch.allclose(found[key].double(), values.double(), tolerance, tolerance, equal_nan=True):
            return evaluate
    return compiled
