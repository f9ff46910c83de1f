"""Models of the usual kinds, which must compile with no call back into torch. None takes arguments."""

from functools import cache, partial

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroSample
from pyro.ops.indexing import Vindex
from varied import normal, rows


@cache
def fixed_draws(make_law):
    return make_law(torch.full((3,), 0.3), torch.full((3,), 1.2)).sample((6,))


def with_law(make_law):
    """The law's parameters are latent. It is observed, and also has a latent value if it is continuous."""
    data = fixed_draws(make_law)
    law = make_law(normal("a", 3), normal("b", 3).exp())
    pyro.sample("y", law.expand_by([6]).to_event(), obs=data)
    steady = make_law(torch.full((3,), 0.3), torch.full((3,), 1.2))
    if not steady.support.is_discrete and not isinstance(steady, (dist.MixtureSameFamily, dist.Wishart)):
        pyro.sample("z", steady.to_event())


def covariance(a, b):
    return torch.diag_embed(b) + torch.outer(a, a)


#: Each takes a real vector and a positive one.
LAWS = {
    "AsymmetricLaplace": lambda a, b: dist.AsymmetricLaplace(a, b, b.flip(0)),
    "Bernoulli": lambda a, b: dist.Bernoulli(logits=a),
    "Bernoulli probs": lambda a, b: dist.Bernoulli(b / (1 + b)),
    "Bernoulli probit": lambda a, b: dist.Bernoulli(torch.special.ndtr(a)),
    "Beta": lambda a, b: dist.Beta(a.exp(), b),
    "BetaBinomial": lambda a, b: dist.BetaBinomial(a.exp(), b, 9),
    "Binomial": lambda a, b: dist.Binomial(9, logits=a),
    "Categorical": lambda a, b: dist.Categorical(logits=a),
    "Categorical probs": lambda a, b: dist.Categorical(a.softmax(-1)),
    "Cauchy": dist.Cauchy,
    "Chi2": lambda a, b: dist.Chi2(b),
    "ContinuousBernoulli": lambda a, b: dist.ContinuousBernoulli(logits=a),
    "Dirichlet": lambda a, b: dist.Dirichlet(b),
    "DirichletMultinomial": lambda a, b: dist.DirichletMultinomial(b, 9),
    "Exponential": lambda a, b: dist.Exponential(b),
    "FoldedNormal": lambda a, b: dist.FoldedDistribution(dist.Normal(a, b)),
    "Gamma": lambda a, b: dist.Gamma(a.exp(), b),
    "GammaPoisson": lambda a, b: dist.GammaPoisson(a.exp(), b),
    "Geometric": lambda a, b: dist.Geometric(logits=a),
    "Gumbel": dist.Gumbel,
    "HalfCauchy": lambda a, b: dist.HalfCauchy(b),
    "HalfNormal": lambda a, b: dist.HalfNormal(b),
    "InverseGamma": lambda a, b: dist.InverseGamma(a.exp(), b),
    "Kumaraswamy": lambda a, b: dist.Kumaraswamy(a.exp(), b),
    "LKJ": lambda a, b: dist.LKJ(3, b[0]),
    "LKJCholesky": lambda a, b: dist.LKJCholesky(3, b[0]),
    "Laplace": dist.Laplace,
    "LogNormal": dist.LogNormal,
    "Logistic": dist.Logistic,
    "LowRankMultivariateNormal": lambda a, b: dist.LowRankMultivariateNormal(a, torch.stack([a, b], 1), b),
    "Mixture": lambda a, b: dist.MixtureSameFamily(dist.Categorical(b), dist.Normal(a, b)),
    "Multinomial": lambda a, b: dist.Multinomial(9, logits=a),
    "MultivariateNormal": lambda a, b: dist.MultivariateNormal(a, covariance(a, b)),
    "MultivariateNormal precision": lambda a, b: dist.MultivariateNormal(a, precision_matrix=covariance(a, b)),
    "NegativeBinomial": lambda a, b: dist.NegativeBinomial(b, logits=a),
    "OneHotCategorical": lambda a, b: dist.OneHotCategorical(logits=a),
    "OrderedLogistic": lambda a, b: dist.OrderedLogistic(a, b.cumsum(0)),
    "Pareto": lambda a, b: dist.Pareto(0.5, b),
    "Poisson": lambda a, b: dist.Poisson(b),
    "SkewLogistic": lambda a, b: dist.SkewLogistic(a, b, b.flip(0)),
    "SoftLaplace": dist.SoftLaplace,
    "StudentT": lambda a, b: dist.StudentT(2 + b, a, b),
    "Uniform": lambda a, b: dist.Uniform(-9.0 + 0 * a, 9.0 + 0 * b),
    "VonMises": dist.VonMises,
    "Weibull": lambda a, b: dist.Weibull(a.exp(), b),
    "Wishart": lambda a, b: dist.Wishart(5.0, covariance(a, b)),
    "ZeroInflatedNegativeBinomial": lambda a, b: dist.ZeroInflatedNegativeBinomial(b, logits=a, gate_logits=a),
    "ZeroInflatedPoisson": lambda a, b: dist.ZeroInflatedPoisson(b, gate=a.sigmoid()),
}


def enumerated_chain():
    moves = pyro.sample("moves", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    means, state = normal("means", 2), 0
    for step in pyro.markov(range(5)):
        state = pyro.sample(f"state{step}", dist.Categorical(Vindex(moves)[state, :]))
        pyro.sample(f"y{step}", dist.Normal(means[state], 1.0), obs=rows()[step, 0])


def discrete_hmm():
    emissions = dist.Normal(normal("means", 3), 1.0)
    pyro.sample("y", dist.DiscreteHMM(normal("first", 3), normal("moves", 3, 3), emissions), obs=rows()[:11, 0])


def gaussian_hmm():
    noise = dist.MultivariateNormal(torch.zeros(2), scale_tril=pyro.sample("L", dist.LKJCholesky(2, 2.0)))
    first = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    errors = dist.Normal(torch.zeros(3), normal("log_sds", 3).exp()).to_event(1)
    law = dist.GaussianHMM(first, normal("moves", 2, 2) / 2, noise, normal("loadings", 2, 3), errors, duration=7)
    pyro.sample("y", law, obs=rows()[:7])


@cache
def contributed_process(kind):
    kernel = kind(2)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 1.0))
    kernel.variance = PyroSample(dist.LogNormal(0.0, 1.0))
    return gp.models.GPRegression(rows()[:, :2], rows()[:, 2], kernel, noise=torch.tensor(0.3))


def process_by_solves():
    """It uses the general routines, as a model that is copied from a textbook does."""
    times, values = torch.linspace(0, 5, 50)[:, None], rows().flatten()[:50]
    kernel = (-torch.cdist(times, times) / normal("length").exp()).exp() + 0.1 * torch.eye(50)
    root = torch.linalg.cholesky(kernel)
    pyro.factor("solve", -values @ torch.linalg.solve(kernel, values) - torch.logdet(kernel))
    pyro.factor("inverse", -values @ kernel.inverse() @ values - torch.linalg.slogdet(kernel).logabsdet)
    pyro.factor(
        "cholesky", -values @ torch.cholesky_solve(values[:, None], root) - torch.cholesky_inverse(root).trace()
    )


def network(activation):
    layers = PyroModule[torch.nn.Sequential](
        PyroModule[torch.nn.Linear](2, 4), activation(), PyroModule[torch.nn.Linear](4, 1)
    )
    for layer in (layers[0], layers[2]):
        layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand(layer.weight.shape).to_event(2))
        layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand(layer.bias.shape).to_event(1))
    pyro.sample("y", dist.Normal(layers(rows()[:, :2])[:, 0], 1.0).to_event(1), obs=rows()[:, 2])


def everyday_functions():
    x = normal("x", 4, 3)
    terms = [x.mean(0), x.var(1), x.std(), x.norm(), x.prod(1), x.cumprod(0), x.max(0).values, x.min()]
    terms += [x.log_softmax(1), torch.einsum("ij,kj->ik", x, x), torch.nn.functional.pad(x, (1, 1), value=2.5)]
    terms += [torch.special.log_ndtr(x), torch.special.ndtri(x.sigmoid()), x.logaddexp(x.flip(0)), x.roll(1, 0)]
    terms += [torch.zeros(2, 3).index_add(0, torch.tensor([0, 1, 1, 0]), x), x.repeat_interleave(2, 0), x.diff()]
    pyro.factor("terms", sum(term.sin().sum() for term in terms))


_KERNELS = gp.kernels.RBF, gp.kernels.Matern52
_ACTIVATIONS = [getattr(torch.nn, name) for name in ("Tanh", "ReLU", "GELU", "SiLU", "ELU", "LeakyReLU", "Softplus")]
USUAL = {
    **{name: partial(with_law, make_law) for name, make_law in LAWS.items()},
    **{own.__name__: own for own in (enumerated_chain, discrete_hmm, gaussian_hmm, process_by_solves)},
    **{kind.__name__: lambda kind=kind: contributed_process(kind).model() for kind in _KERNELS},
    **{activation.__name__: partial(network, activation) for activation in _ACTIVATIONS},
    "everyday_functions": everyday_functions,
}
