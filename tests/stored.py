"""Write and read back everything that users store.

``data/format1`` was written by `write`, ``data/guarded`` by `write_guarded`, and ``data/release_0.2.0`` and
``data/release_0.4.0`` by `write_release_2` and `write_release_4`, each under the release of its day.
They stand for users' files, and must never be written again.
A new map or format gets a new folder, and the old ones must go on loading.
"""

import importlib
import json
import pickle
import sys
from pathlib import Path

import torch
from structures import MAPS as ALL_MAPS
from structures import MIXED, STRUCTURES
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc

MAPS = {name: ALL_MAPS[name] for name in ("sequential", "entropic", "radial")}
NAMES = ("a", "b", "c", "d")
X = torch.tensor([0.3, -0.8, 1.1, 0.5], dtype=torch.float64)
CLOSE = {"rtol": 0, "atol": 1e-10}


def plain_objects():
    factors, matrices = bc.bounded_corr_cholesky(**MIXED, names=NAMES), bc.bounded_corr_matrix(**MIXED)
    transforms = {name: kind(factors) for name, kind in MAPS.items()} | {"matrix": biject_to(matrices)}
    return {"factors": factors, "matrices": matrices, **transforms} | {f"{n}.inv": t.inv for n, t in transforms.items()}


def heads():
    constraint = bc.bounded_corr_cholesky(**MIXED)
    return torch.nn.ModuleList(
        [bc.nn.CovarianceHead(4, constraint), bc.nn.CorrelationHead(4, constraint, method="entropic")]
    ).double()


def priors():
    batch = torch.tensor([1.0, 3.0], dtype=torch.float64)
    return [bc.BoundedLKJCholesky(**MIXED, concentration=2.3), bc.BoundedLKJ(**MIXED, concentration=batch)]


def write(folder, with_pyro):
    folder = Path(folder)
    if with_pyro:
        import pyro

        (folder / "priors.pkl").write_bytes(pickle.dumps(priors(), protocol=4))
        constraint = bc.bounded_corr_cholesky(**MIXED)
        pyro.param("L", transform_to(constraint)(X), constraint=constraint)
        pyro.get_param_store().save(folder / "store.pt")
    (folder / "objects.pkl").write_bytes(pickle.dumps(plain_objects(), protocol=4))

    torch.manual_seed(0)
    modules = heads()
    for parameter in modules.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    torch.save(
        {"state": modules.state_dict(), "outputs": [head(X).detach() for head in modules]},
        folder / "heads.pt",
    )
    torch.save(modules, folder / "whole_heads.pt")

    pairs = []
    for structure in ("first column", "positive", "tie opens out of order", "mixed"):
        constraint = bc.bounded_corr_cholesky(**STRUCTURES[structure])
        for name, kind in (MAPS | {"biject_to": biject_to, "transform_to": transform_to}).items():
            x = (torch.randn(2, constraint.num_free, dtype=torch.float64) * 0.7).round(decimals=2)
            pairs.append({"structure": structure, "map": name, "x": x.tolist(), "L": kind(constraint)(x).tolist()})
    (folder / "pairs.json").write_text("[\n" + ",\n".join(map(json.dumps, pairs)) + "\n]\n")


def read(folder, with_pyro):
    folder = Path(folder)
    if with_pyro:
        importlib.import_module("pyro")
    objects = pickle.loads((folder / "objects.pkl").read_bytes())
    assert objects == plain_objects() and objects["factors"].names == NAMES
    for name in (*MAPS, "matrix"):
        assert_close(objects[f"{name}.inv"](objects[name](X)), X, **CLOSE)

    saved, modules = torch.load(folder / "heads.pt", weights_only=True), heads()
    modules.load_state_dict(saved["state"])
    for loaded in (modules, torch.load(folder / "whole_heads.pt", weights_only=False)):
        assert_close([head(X) for head in loaded], saved["outputs"], **CLOSE)

    for pair in json.loads((folder / "pairs.json").read_text()):
        kind = (MAPS | {"biject_to": biject_to, "transform_to": transform_to})[pair["map"]]
        x, factor = (torch.tensor(pair[name], dtype=torch.float64) for name in ("x", "L"))
        assert_close(kind(bc.bounded_corr_cholesky(**STRUCTURES[pair["structure"]]))(x), factor, **CLOSE)

    assert ("pyro" in sys.modules) == with_pyro
    if (folder / "store.pt").exists():
        import pyro

        for loaded, prior in zip(pickle.loads((folder / "priors.pkl").read_bytes()), priors(), strict=True):
            value = biject_to(prior.support)(X)
            assert loaded.support == prior.support and loaded.support.check(loaded.sample()).all()
            assert_close(loaded.log_prob(value), prior.log_prob(value), **CLOSE)
        pyro.get_param_store().load(folder / "store.pt")
        assert_close(pyro.param("L"), transform_to(objects["factors"])(X), **CLOSE)
        assert_close(pyro.param("L").unconstrained(), X, **CLOSE)


def guarded_objects():
    factors, matrices = (make(**MIXED, method="guarded") for make in (bc.bounded_corr_cholesky, bc.bounded_corr_matrix))
    return [factors, biject_to(factors), transform_to(factors).inv, biject_to(matrices)]


def guarded_head():
    return bc.nn.CovarianceHead(4, bc.bounded_corr_cholesky(**MIXED), method="guarded").double()


def write_guarded(folder):
    """The larger inputs land in the outer shell, and the larger dims have other constants."""
    import pyro

    folder = Path(folder)
    torch.manual_seed(0)
    structures = [*STRUCTURES.values(), {"dim": 12, "upper": 0.0}, {"dim": 32, "lower": 0.0, "fixed": {(9, 4): 0.3}}]
    pairs = []
    for arguments in structures:
        constraint = bc.bounded_corr_cholesky(**arguments)
        x = torch.tensor([[1.0], [8.0], [40.0]]) * torch.randn(3, constraint.num_free, dtype=torch.float64)
        transform = bc.GuardedCorrCholeskyTransform(constraint)
        pairs.append((constraint, x, bc.free_correlations(transform(x), constraint)))
    head, constraint = guarded_head(), guarded_objects()[0]
    torch.nn.init.normal_(next(head.parameters()), std=0.5)
    saved = {"objects": guarded_objects(), "pairs": pairs, "state": head.state_dict(), "output": head(X).detach()}
    factor = pyro.param("L", transform_to(constraint)(X), constraint=constraint)
    torch.save(saved | {"L": factor.detach()}, folder / "all.pt")
    pyro.get_param_store().save(folder / "store.pt")


def parametrized():
    layer, constraint = torch.nn.Linear(4, 4).double(), bc.bounded_corr_cholesky(**MIXED)
    layer.weight.data = transform_to(constraint)(X)
    torch.nn.utils.parametrize.register_parametrization(layer, "weight", bc.nn.CorrCholeskyParametrization(constraint))
    return layer


def write_release_2(folder):
    """All that `write` stores, and what was new in 0.2.0."""
    folder = Path(folder)
    folder.mkdir()
    write(folder, with_pyro=True)
    prior = bc.BoundedLKJCholesky(**MIXED, concentration=2.3, names=NAMES, normalized=True)
    freed, value = parametrized(), biject_to(prior.support)(X)
    torch.nn.utils.parametrize.remove_parametrizations(freed, "weight")
    head = bc.nn.CorrelationHead(4, bc.bounded_corr_cholesky(**MIXED, method="guarded")).double()
    torch.nn.init.normal_(head.linear.weight, std=0.5)
    saved = {"prior": prior, "log_prob": prior.log_prob(value), "freed": freed, "layer": parametrized().state_dict()}
    torch.save(saved | {"head": head, "head state": head.state_dict(), "output": head(X).detach()}, folder / "new.pt")
    # pandas' own pickles change with its version, so this holds the class alone.
    (folder / "frame.pkl").write_bytes(pickle.dumps(type(bc.summary(value, prior)), protocol=4))


def stored_model(rows):
    import pyro
    import pyro.distributions as dist

    factor = pyro.sample("L", bc.BoundedLKJCholesky(**MIXED, names=NAMES))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(4), 1.0).to_event(1))
    with pyro.plate("rows", len(rows)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(4), scale_tril=scale[:, None] * factor), obs=rows)


def write_release_4(folder):
    """Store a `Posterior` with controls and a `bc.MCMC`, each beside what it gave."""
    import pyro

    folder = Path(folder)
    folder.mkdir()
    pyro.set_rng_seed(0)
    rows = torch.randn(40, 5)
    posterior = bc.fit(rows, lower=0.0, names=[0, 1, 2], controls=[4], ranks=True, draws=20, chains=2, seed=0)
    mcmc = bc.MCMC(pyro.infer.NUTS(stored_model), 20, 100, num_chains=2)
    mcmc.run(rows[:, :4])
    saved = {
        "posterior": posterior,
        "correlations": posterior.correlations,
        "text": str(posterior),
        "mcmc": mcmc,
        "samples": mcmc.get_samples(group_by_chain=True),
        "n_eff": mcmc.diagnostics()["scale"]["n_eff"],
        "means": bc.summary(mcmc, "L")["mean"].tolist(),
    }
    (folder / "results.pkl").write_bytes(pickle.dumps(saved, protocol=4))


def stored_head():
    return bc.nn.MultivariateHead(4, bc.bounded_corr_cholesky(**MIXED, names=NAMES), tails="student")


def write_release_5(folder):
    """Store a `bc.MCMC`, a `bc.SVI` with its parameters and a `MultivariateHead`, each beside what it gave."""
    import pyro

    folder = Path(folder)
    folder.mkdir()
    pyro.set_rng_seed(0)
    rows = torch.randn(40, 4)
    mcmc = bc.MCMC(pyro.infer.NUTS(stored_model), 200, num_chains=2)
    mcmc.run(rows)
    guide = pyro.infer.autoguide.AutoNormal(stored_model)
    svi = bc.SVI(stored_model, guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO())
    svi.train(2000, rows)
    head = stored_head().start_from(rows)
    for parameter in head.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    saved = {
        "rows": rows,
        "mcmc": mcmc,
        "samples": mcmc.get_samples(group_by_chain=True),
        "means": bc.summary(mcmc, "L")["mean"].tolist(),
        "svi": svi,
        "store": pyro.get_param_store().get_state(),
        "median": guide.median(rows),
        "guide's means": bc.summary(svi, "L")["mean"].tolist(),
        "head": head,
        "head state": head.state_dict(),
        "log_prob": head(rows).log_prob(rows).detach(),
    }
    torch.save(saved, folder / "results.pt")


def stored_hierarchy(rows):
    import pyro
    import pyro.distributions as dist

    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", rows.shape[1]):
        own = pyro.sample("own", dist.MultivariateNormal(torch.zeros(2), scale_tril=scale[..., None] * factor))
        with pyro.plate("rows", len(rows)):
            pyro.sample("y", dist.Normal(own, noise).to_event(1), obs=rows)


def write_release_6(folder):
    """Store a trained `bc.AutoRecentred`, whole and as a state dict, and a recentred run, each beside what it gave."""
    import pyro

    folder = Path(folder)
    folder.mkdir()
    pyro.set_rng_seed(0)
    rows = torch.randn(12, 2) + 0.5 * torch.randn(4, 12, 2)
    guide = bc.AutoRecentred(stored_hierarchy)
    bc.SVI(stored_hierarchy, guide, pyro.optim.Adam({"lr": 0.005}), pyro.infer.Trace_ELBO()).train(3000, rows)
    mcmc = bc.MCMC(pyro.infer.NUTS(stored_hierarchy), 400, num_chains=2)
    mcmc.run(rows)
    saved = {"rows": rows, "guide": guide, "state": guide.state_dict(), "median": guide.median(rows), "mcmc": mcmc}
    saved["log evidence"] = tuple(mcmc.log_evidence())
    pyro.set_rng_seed(1)
    saved["draw"] = {name: value.detach() for name, value in guide(rows).items()}
    torch.save(saved, folder / "results.pt")
