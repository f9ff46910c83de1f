"""Sample real posteriors of 25 to 100 variables by the guarded map, beside stock ``LKJCholesky`` with no restriction.

Ours starts from Pyro's default. The stock prior starts from the sample's own correlations.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import torch_boundcorr as bc

from .chains import Model, correlations, measure
from .data import POSTERIORS, positive
from .timing import set_up

WARMUP = 300


def print_efficiencies(rows: list[int], draws: int) -> None:
    print("| data and structure | guarded | stock | ratio |\n|---|---|---|---|")
    for name, load in (list(POSTERIORS.items())[row] for row in rows):
        structure, data = load()
        ours = measure(Model(bc.BoundedLKJCholesky(**structure, method="guarded"), data), draws, WARMUP, chains=1)
        if structure["dim"] > 50 or "fixed" in structure or "groups" in structure or "guess" in name:
            print(f"| {name} | {ours} | | |", flush=True)
            continue
        start = init_to_value(values={"L": torch.linalg.cholesky(data.T.corrcoef())})
        stock = measure(Model(dist.LKJCholesky(structure["dim"]), data), draws, WARMUP, chains=1, init_strategy=start)
        print(f"| {name} | {ours} | {stock} | {ours.per_gradient / stock.per_gradient:.2f} |", flush=True)


def print_against_entropic(draws: int) -> None:
    """NUTS's speed, and how near a mean-field guide comes to its means and sds."""
    print("\n| map | NUTS, least effective draws a second | guide's ELBO | error of means, in sds | ratio of sds |")
    print("|---|---|---|---|---|")
    structure, data = positive(200)
    for method in ("guarded", "entropic"):
        model = Model(bc.BoundedLKJCholesky(**structure, method=method), data)
        nuts = measure(model, draws, WARMUP, chains=1)
        pyro.clear_param_store()
        guide = AutoNormal(model)
        svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.999, "clip_norm": 1e6}), Trace_ELBO())
        elbo = -torch.tensor([svi.step() for _ in range(3000)][-500:]).mean()
        with torch.no_grad():
            fitted, exact = correlations(torch.stack([guide()["L"] for _ in range(1000)])), nuts.correlations
        error = ((fitted.mean(0) - exact.mean(0)) / exact.std(0)).square().mean().sqrt()
        spread = (fitted.std(0) / exact.std(0)).median()
        print(
            f"| {method} | {nuts.effective / nuts.seconds:.1f} | {elbo:.1f} | {error:.2f} | {spread:.2f} |", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--rows", type=int, nargs="*", help="these rows of the first table alone, counted from 0")
    options = parser.parse_args()
    set_up()
    print_efficiencies(list(range(len(POSTERIORS))) if options.rows is None else options.rows, options.draws)
    if not options.rows:
        print_against_entropic(options.draws)
