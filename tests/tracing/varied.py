"""Small Pyro models with varied features. None takes arguments."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from torch.distributions import biject_to

import torch_boundcorr as bc

_generator = torch.Generator().manual_seed(0)
_ROWS = torch.randn(40, 3, generator=_generator, dtype=torch.float64) + torch.randn(40, 1, generator=_generator)


def rows():
    return _ROWS.to(torch.get_default_dtype())


def normal(name, *shape):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def positive(**options):
    return pyro.sample("L", bc.BoundedLKJCholesky(3, 2.0, lower=0.0, **options))


def observe(factor, data=None):
    data = rows() if data is None else data
    with pyro.plate("rows", data.shape[-2], dim=-1):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factor), obs=data)


def student():
    mean, factor = rows().roll(1, 0) @ normal("slopes", 3, 3), positive()
    degrees = pyro.sample("degrees", dist.Gamma(4.0, 1.0))
    with pyro.plate("rows", 40):
        pyro.sample("y", dist.MultivariateStudentT(degrees, mean, factor), obs=rows())


def many_rows():
    observe(normal("scales", 3).exp()[:, None] * positive(), rows().repeat(20, 1))


def batched_matrices():
    with pyro.plate("groups", 2, dim=-2):
        matrix = pyro.sample("C", bc.BoundedLKJ(3, 1.5, groups=[[(1, 0), (2, 1)]], method="entropic"))
        with pyro.plate("rows", 20, dim=-1):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), matrix), obs=rows().view(2, 20, 3))


def two_sites_as_events():
    factors = pyro.sample("L", bc.BoundedLKJCholesky(3, lower={(1, 0): 0.0}).expand([2]).to_event(1))
    known = pyro.sample("K", bc.BoundedLKJCholesky(2, fixed={(1, 0): 0.3}))
    precision = pyro.sample("P", bc.BoundedLKJ(3, upper=0.5))
    observe(factors[0] @ factors[1] * known[1, 1])
    pyro.sample("z", dist.MultivariateNormal(torch.zeros(3), precision_matrix=precision), obs=rows()[0])


def masks_scales_and_factors():
    factor = positive(method="guarded")
    pyro.factor("diffuse", bc.diffuse_log_prob(factor, bc.bounded_corr_cholesky(3, lower=0.0)))
    with poutine.mask(mask=rows()[:, 0] > -1), poutine.scale(scale=0.5):
        observe(factor)


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    means, factor = normal("means", 3, 3), positive()
    with pyro.plate("rows", 40):
        kind = pyro.sample("kind", dist.Categorical(weights))
        pyro.sample("y", dist.MultivariateNormal(means[kind], scale_tril=factor), obs=rows())


@poutine.reparam(config={"effects": LocScaleReparam(0.0), "spread": TransformReparam()})
def reparameterised():
    spread = pyro.sample("spread", dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ExpTransform()))
    with pyro.plate("groups", 4):
        effects = pyro.sample("effects", dist.Normal(0.0, spread))
    with pyro.plate("rows", 40):
        pyro.sample("y", dist.Poisson(effects[torch.arange(40) % 4].exp()), obs=rows()[:, 0].abs().round())


def gaps():
    data = rows().masked_fill(rows().roll(1, 0) > 1.5, torch.nan)
    law = dist.NanMaskedMultivariateNormal(normal("mean", 3), scale_tril=positive())
    with pyro.plate("rows", 40):
        pyro.sample("y", law, obs=data)


def imputed():
    is_missing, data = rows() > 2, rows().clone()
    data[is_missing] = normal("missing", int(is_missing.sum()))
    table = torch.zeros(2, 3)
    first = table[0]  # a view from before the write
    table[:, 1] = normal("shift")
    data -= first
    observe(positive(), data)


def map_inside():
    to_factor = biject_to(bc.bounded_corr_cholesky(3, lower=0.0))
    x = normal("x", 2, 1, 3) / 3
    with pyro.plate("groups", 2, dim=-2):
        observe(to_factor(x), rows().view(2, 20, 3))
    pyro.factor("volume", to_factor.log_abs_det_jacobian(x, to_factor(x)).sum())


def centred_on_a_guess():
    to_factor = biject_to(bc.bounded_corr_cholesky(3, lower=0.0))
    observe(pyro.sample("L", dist.TransformedDistribution(dist.Normal(torch.zeros(3), 0.5).to_event(1), to_factor)))


def ordinal():
    cuts = pyro.sample(
        "cuts",
        dist.TransformedDistribution(dist.Normal(torch.zeros(2), 1.0).to_event(1), dist.transforms.OrderedTransform()),
    )
    answers = rows().round().clamp(-1, 1).add(1).masked_fill(rows() > 2.5, torch.nan)
    scores = bc.observe_ordinal("y", answers, positive(), cuts, normal("slope") * rows()[:, :1].roll(1))
    pyro.factor("scores", -scores.square().sum() / 50)


def latent_concentration():
    concentration = pyro.sample("concentration", dist.Gamma(4.0, 1.0))
    observe(pyro.sample("L", bc.BoundedLKJCholesky(3, concentration, fixed={(1, 0): 0.2}, normalized=True)))


def gaussian_process():
    times = torch.linspace(0, 5, 60)
    kernel = (-((times[:, None] - times) / normal("length").exp()).square()).exp() + 0.1 * torch.eye(60)
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(60), kernel), obs=rows().flatten()[:60])


def views_of_products():
    factor = positive()
    matrix = factor @ factor.T
    pyro.factor("f", -matrix.view(-1)[1:].square().sum() - torch.kron(torch.eye(2), matrix).exp().sum())


def stock_sites():
    factor = pyro.sample("L", dist.LKJCholesky(3, 2.0))
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    for k in pyro.plate("steps", 2):
        pyro.sample(f"u{k}", dist.Uniform(-1.0, 1.0))
    observe(torch.where(share > 0.5, factor, factor * (0.5 + share)))


#: Those that a graph can stand for.
TRACEABLE = {
    model.__name__: model
    for model in (
        *(student, many_rows, batched_matrices, two_sites_as_events, masks_scales_and_factors, mixture),
        *(gaps, imputed, map_inside, centred_on_a_guess, ordinal, latent_concentration, gaussian_process, stock_sites),
        views_of_products,
    )
} | {"reparameterised": reparameterised, "radial": lambda: observe(positive(method="radial"))}
