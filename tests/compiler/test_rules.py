"""Each operation's rule, and random graphs of them, against torch itself."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from structures import effort

from torch_boundcorr.engine.compiler import Interpreter, Recorder
from torch_boundcorr.engine.compiler.formulas import FORMULAS
from torch_boundcorr.engine.compiler.graph import storage_values, those_in
from torch_boundcorr.engine.compiler.program import Program, Workspace

aten = torch.ops.aten
EXTREMES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 0.34, 19.0, 21.0, -40.0, 700.0, 709.7, 710.0, -720.0, -745.0, -800.0]
EXTREMES += [1e-8, -1e-17, 1e-300, 5e-324, 1e-310, 1e150, -1e150, math.inf, -math.inf, math.nan]


def record(function, inputs):
    recorder = Recorder(inputs, "an input")
    with recorder.recording():
        results = list(those_in(torch.Tensor, function(*inputs)))
    return recorder.finish(results)


def assert_is_torchs(function, make_inputs, calls_torch=False, rtol=1e-11, atol=1e-11):
    """It records on one set of inputs, and runs on another."""
    graph = record(function, make_inputs())
    program = Program(graph)
    assert bool(program.torch_calls) == calls_torch, program.torch_calls
    inputs = make_inputs()
    flat = [storage_values(tensor).clone() for tensor in inputs]
    expected = list(those_in(torch.Tensor, function(*inputs)))
    workspace = Workspace(program)
    for outcome in (workspace(flat), workspace(flat), Interpreter(graph)(flat)):
        for k, (found, wanted) in enumerate(zip(outcome.outputs, expected, strict=True)):
            options = {"rtol": rtol, "atol": atol, "equal_nan": True, "msg": lambda text, k=k: f"result {k}: {text}"}
            torch.testing.assert_close(found.double(), wanted.detach().double(), **options)


def with_gradients(function):
    def both(*inputs):
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        results = list(those_in(torch.Tensor, function(*leaves)))
        total = sum(result.sin().sum() for result in results if result.requires_grad)
        return results, torch.autograd.grad(total, leaves, allow_unused=True)

    return both


def strided(shape, seed):
    """The layout follows from the seed, and the values from torch's generator."""
    rng = random.Random(seed)
    order, steps = rng.sample(range(len(shape)), len(shape)), [rng.choice([1, 1, 2]) for _ in shape]
    whole = torch.randn([1 + shape[axis] * steps[axis] for axis in order])
    whole = whole.permute([order.index(axis) for axis in range(len(shape))])
    return whole[tuple(slice(1, None, step) for step in steps)]


WITH_OPTIONS = {
    "log_sigmoid": lambda x: F.logsigmoid(x),
    "where": lambda x, y: torch.where(x > 0, x, y),
    "masked_fill": lambda x, y: x.masked_fill(y > 0, -math.inf),
    "lerp": lambda x, y: x.clamp(-9, 9).lerp(y.clamp(-9, 9), 0.7),
    "log_sigmoid_backward": lambda x, y: aten.log_sigmoid_backward(x, y, aten.log_sigmoid_forward(y)[1]),
    "softplus_backward": lambda x, y: aten.softplus_backward(x.clamp(-9, 9), y, 2.0, 20.0),
    "threshold_backward": lambda x, y: aten.threshold_backward(x, y, 0.5),
    "leaky_relu_backward": lambda x, y: aten.leaky_relu_backward(x, y, 0.1, False),
    "hardtanh_backward": lambda x, y: aten.hardtanh_backward(x, y.nan_to_num(), -1.0, 2.0),
    "elu_backward": lambda x, y: aten.elu_backward(x.clamp(-9, 9), 1.5, 1.0, 1.0, False, y.nan_to_num()),
    # torch's own vectorised and scalar loops differ from each other past these limits.
    **{name: lambda x, name=name: getattr(aten, name)(x.clamp(-700, 700)) for name in ("sinh", "cosh", "gelu")},
    **{name: lambda x, y, name=name: getattr(aten, name)(x.clamp(-9, 9), y + 7) for name in ("fmod", "remainder")},
    "silu_backward": lambda x, y: aten.silu_backward(x.clamp(-9, 9), y.clamp(-700, 700)),
    "special_log_ndtr": lambda x: torch.special.log_ndtr(x.clamp(max=30)),
    **{
        f"bitwise_{name}": lambda x, y, name=name: getattr(x > 0, f"__{name}__")(y > 0) for name in ("and", "or", "xor")
    },
    "bitwise_not": lambda x: ~(x > 0),
}
BINARY = {"mul", "div", "pow", "atan2", "hypot", "copysign", "maximum", "minimum", "clamp_min", "clamp_max", "xlogy"}
BINARY |= {
    "special_xlog1py",
    "logaddexp",
    "floor_divide",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "logical_and",
    "logical_or",
    "logical_xor",
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_formula_at_extreme_values(name):
    """The long loop is vectorised, with our own exp and log. The short ones call the C library."""
    function = WITH_OPTIONS.get(name) or getattr(aten, name)
    is_binary = name in BINARY or name.endswith("backward")
    arity = function.__code__.co_argcount - len(function.__defaults__ or ()) if name in WITH_OPTIONS else 1 + is_binary

    def make_inputs():
        values = torch.cat([torch.tensor(EXTREMES), torch.randn(20) * torch.logspace(-2, 2, 20), torch.rand(9)])
        return [grid.clone() for grid in torch.meshgrid(values, values, indexing="ij")[-arity:]]

    def long_and_short(*inputs):
        return function(*inputs), function(*(own[2, : len(EXTREMES)] for own in inputs))

    is_relative = name in ("exp", "expm1", "log", "log1p", "tanh", "sigmoid", "softplus", "log_sigmoid")
    assert_is_torchs(long_and_short, make_inputs, **{"rtol": 2e-15, "atol": 1e-323} if is_relative else {})


def written_into(x, y):
    table = torch.ones(x.shape[0] + 2, *x.shape[1:])
    early = table[1:-1]
    table[2:] = x
    table[::2, ..., :1] *= 3
    early.transpose(0, 2).add_(y.transpose(0, 2), alpha=2)
    before = table.clone()
    table[0].zero_()
    table[table > 1] = 0.5
    return table, early, before, x.clone().clamp_(min=0).masked_fill_(y > 0, 2.0)


def indices(x, length):
    return (x.detach().abs() * 7).long() % length


#: Each takes two tensors with the same three axes.
ANY_SHAPE = {
    "broadcast": lambda x, y: [x[:, :1] + y, x - y[..., :1] * 2, 2 - x / y.sum(), x.addcmul(y, y[:1], value=0.5)],
    "powers": lambda x, y: [x.abs() ** p for p in (0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.7)] + [2**x, x.abs() ** y],
    "sums": lambda x, y: [x.sum(), x.sum(1), x.sum((0, 2), keepdim=True), x[:1].expand(3, -1, -1).sum((0, 1))],
    "truths": lambda x, y: [x + 0, (x > -2).all(), (x > 1).any(1), (x > 0).sum(0), (x > 0) + (y > 0), (3 * x).long()],
    "scans": lambda x, y: [x.cumsum(0), x.cumsum(-1), x.cumprod(1), x.prod(2), x.detach().logcumsumexp(1)],
    "joins": lambda x, y: [torch.cat([x, y, x], 1), torch.stack([x, y], -1), F.pad(x, (1, 2, 0, 1), value=3.0)],
    "moves": lambda x, y: [x.flip(0, 2), x.roll(2, 1), x.repeat(2, 1, 1, 2), x.tril(), x.triu(1), x.diag_embed(1)],
    "views": lambda x, y: [x.exp().flatten()[1::3], (x * y).permute(2, 0, 1).reshape(-1).cos(), x.diagonal(-1, 0, 2)],
    "products": lambda x, y: [x @ y.mT, x.mT @ y, x.flatten(0, 1).T @ y.flatten(0, 1), x.flatten() @ y.flatten()],
    "softmax": lambda x, y: [x.softmax(0), x.log_softmax(-1), x.logsumexp(1)],
    "writes": written_into,
}
NOT_EMPTY = {
    "extremes": lambda x, y: [x.amax(1), x.amin((0, 2)), x.max(), x.min(0), x.max(-1, True), x.argmax(), x.argmin(1)],
    "moments": lambda x, y: [x.mean(1), x.var(0, correction=0), x.std(), x.norm(dim=2), x.norm(1), x[0].trace()],
    "rounding": lambda x, y: [x.div(y, rounding_mode="floor"), x.div(y, rounding_mode="trunc"), x.clamp(y, y + 1)],
    "index": lambda x, y: [x[[0, -1, 0]], x[:, [0, 0]], x[[[0], [-1]], :, [0, -1]], x[:, [0], [-1]], x[0, -1]],
    "live index": lambda x, y: [
        x[:, indices(y[0], x.shape[1]) - 1],
        x[indices(y[0, 0], len(x)), :, indices(y[-1, 0], x.shape[2])],
        x.gather(1, indices(y, x.shape[1])),
        x.index_select(2, indices(y[:, 0, 0], x.shape[2])),
        x[indices(y[0, 0, 0], len(x))],
        F.embedding(indices(y[0], x.shape[1]), x[0]),
    ],
    "scatter": lambda x, y: [
        x.scatter_add(0, indices(y, len(x)), y),
        x.scatter(2, indices(y[..., :1], x.shape[2]), 4.0),
        x.index_add(1, indices(y[0, :, 0], x.shape[1]), y, alpha=2),
        x.index_put((indices(y[:, 0, 0], len(x)),), y, accumulate=True),
        x.index_fill(1, torch.tensor([-1]), 2.0),
        x.index_copy(0, torch.tensor([0]), y[-1:]),
    ],
    "search": lambda x, y: [x * torch.bucketize(x.contiguous(), torch.tensor([-1.0, 0.0, 1.0]), right=True)],
    "layers": lambda x, y: [
        F.layer_norm(x, x.shape[-1:], y[0, 0], y[-1, 0]),
        F.linear(x[0], y[0], y[0, :, 0]),
        torch.baddbmm(x[..., :1], x, y.mT, beta=0.5, alpha=2),
        F.binary_cross_entropy_with_logits(x, y.sigmoid()),
        torch.cdist(x[0, :9], y[0, :7]),
        (x.abs() + 2).mvlgamma(3),
    ],
}
SHAPES = [(3, 4, 2), (2, 70, 3), (1, 5, 1), (2, 18, 19)]


@pytest.mark.parametrize("name", ANY_SHAPE | NOT_EMPTY)
@pytest.mark.quick_cases("scatter", "products", "live index", "sums", "views", "writes")
def test_each_rule_and_its_gradient_on_odd_strides(name):
    shapes = SHAPES + [(2, 0, 3)] * (name in ANY_SHAPE)
    for seed, shape in enumerate(shapes * effort(1, 5)):
        function = with_gradients((ANY_SHAPE | NOT_EMPTY)[name])
        assert_is_torchs(function, lambda: [strided(shape, seed), strided(shape, seed + 50)], rtol=1e-6)  # noqa: B023


@pytest.mark.parametrize("name", ["sums", "truths", "softmax", "extremes", "search", "moves", "writes"])
def test_nan_and_infinities_go_through_the_rules_as_in_torch(name):
    def make_inputs():
        choices = torch.tensor([0.0, 1.0, -2.0, 0.5] * 4 + [math.inf, -math.inf, -math.inf, math.nan])
        return [choices[torch.randint(len(choices), (2, 30, 3))] for _ in range(2)]

    function = (ANY_SHAPE | NOT_EMPTY)[name]
    assert_is_torchs(lambda x, y: function(x, y)[: 5 if name == "truths" else None], make_inputs)


@pytest.mark.parametrize("dim", [1, 3, 45])
def test_solves_and_factorisations(dim):
    def function(root, right):
        matrix = root @ root.mT / dim + torch.eye(dim)
        factor, general = torch.linalg.cholesky(matrix), root / dim + torch.eye(dim).flip(0) * 3
        return [
            torch.linalg.cholesky(matrix, upper=True),
            torch.linalg.solve_triangular(factor, right, upper=False),
            torch.linalg.solve_triangular(factor.mT, right, upper=True, unitriangular=True),
            torch.linalg.solve_triangular(matrix[0], right.mT, upper=True, left=False),
            torch.cholesky_solve(right, factor),
            torch.cholesky_inverse(factor[0]),
            torch.linalg.solve(general, right),
            torch.linalg.solve(general, right[0, :, 0]),
            torch.linalg.inv(general),
            torch.linalg.slogdet(general),
            torch.linalg.eigvalsh(matrix),
            torch.linalg.det(general / 3),
        ]

    assert_is_torchs(with_gradients(function), lambda: [strided((2, dim, dim), 0), strided((2, dim, 5), 1)], rtol=1e-7)


@pytest.mark.parametrize("is_contiguous", [True, False])
@pytest.mark.parametrize("name", ["det", "slogdet", "solve"])
def test_the_backward_pass_gets_the_factors_that_it_expects(name, is_contiguous):
    def function(root, right):
        matrix = (root if is_contiguous else root.mT) + 3 * torch.eye(4).flip(0)
        assert matrix.is_contiguous() == is_contiguous
        return getattr(torch.linalg, name)(*([matrix, right] if name == "solve" else [matrix]))

    assert_is_torchs(with_gradients(function), lambda: [torch.randn(4, 4) / 2, torch.randn(4, 2)], rtol=1e-7)


def test_empty_matrices_and_fractions_among_integers_go_to_torch(capfd):
    def function(x):
        counts = (x * 9).long()
        return [*torch.linalg.inv_ex(x[:0, :0]), torch.addmv(counts[0], counts, counts[1], beta=1.5)]

    assert_is_torchs(function, lambda: [torch.randn(3, 3)], calls_torch=True)
    assert capfd.readouterr() == ("", "")


def test_what_has_no_rule_goes_to_torch():
    def function(x):
        spectrum = torch.fft.rfft(x.exp())
        changed = x.clone()
        changed[1:].renorm_(2, 0, 1.0)
        huge = (x.detach() > 0).long() + 2**60
        narrow = (x.detach().abs() * 30).to(torch.uint8) + 250
        return [(spectrum * spectrum.conj()).real, spectrum.imag, x.sort().values * 2, changed, huge % 7, narrow]

    assert_is_torchs(with_gradients(function), lambda: [torch.randn(3, 8)], calls_torch=True)


def random_graph(seed, x, y):
    rng, pool = random.Random(seed), [x, y]
    for _ in range(25):
        a, b = rng.choice(pool), rng.choice(pool)
        axis = rng.randrange(a.dim()) if a.dim() else None
        options = [a.tanh, a.neg, a.clone, a.flatten, lambda a=a: a * a, lambda a=a: a[None].expand(2, *a.shape)]
        if all(m == n or 1 in (m, n) for m, n in zip(a.shape[::-1], b.shape[::-1], strict=False)):
            options += [lambda a=a, b=b: a + b, lambda a=a, b=b: a * b.cos(), lambda a=a, b=b: a.maximum(b - 0.1)] * 3
        if axis is not None:
            options += [
                lambda a=a, axis=axis: a.mean(axis, keepdim=bool(seed % 2)),
                lambda a=a, axis=axis: a.transpose(axis, -1),
                lambda a=a, axis=axis: a.narrow(axis, a.shape[axis] // 3, (a.shape[axis] + 1) // 2),
                lambda a=a, axis=axis: a.select(axis, -1),
                lambda a=a, axis=axis: torch.cat([a, a.sigmoid()], axis),
                lambda a=a, axis=axis: a.cumsum(axis) / a.shape[axis],
                lambda a=a: a.reshape(a.shape[::-1]),
                lambda a=a, b=b: overwritten(a, b),
            ]
        pool.append(rng.choice(options)())
    return pool[-6:]


def overwritten(a, b):
    result = a * 1
    result[..., ::2] += b.mean()
    return result


@pytest.mark.parametrize("seed", range(effort(5, 400)))
def test_random_graphs(seed):
    shape = SHAPES[seed % 2]
    function = with_gradients(lambda x, y: random_graph(seed, x, y))
    assert_is_torchs(function, lambda: [strided(shape, seed), strided(shape[1:], seed)], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("index", [5.0, -6.0, 1e9, -1e18, math.inf, math.nan])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, k: x[k.long()],
        lambda x, k: x.gather(0, k.long()),
        lambda x, k: x.index_put((k.long(),), k),
        lambda x, k: x.index_add(0, k.long(), k),
        lambda x, k: x.take(k.long()),
    ],
)
def test_an_index_out_of_range_fails_without_a_word(function, index, capfd):
    graph = record(function, [torch.randn(5), torch.ones(2)])
    workspace = Workspace(Program(graph))
    assert workspace([torch.randn(5), torch.tensor([0.0, index])]).has_failed
    assert not workspace([torch.randn(5), torch.tensor([0.0, 4.0])]).has_failed
    assert capfd.readouterr() == ("", "")


def test_a_guard_holds_the_branch_that_was_recorded():
    graph = record(lambda x: x * 2 if (x > 0).all() else x, [torch.ones(3)])
    for run in (Workspace(Program(graph)), Interpreter(graph)):
        assert run([torch.full((3,), 4.0)]).outputs[0].tolist() == [8.0] * 3
        assert run([-torch.ones(3)]).broken_guard == 0
    assert graph.guard_lines[0].startswith(__file__)


@pytest.mark.long
def test_a_loop_stores_its_constant_once_and_takes_memory_in_proportion_to_its_steps():
    matrix = torch.randn(50, 50)

    def function(x):
        state = torch.zeros(50)
        for step in range(len(x)):
            state = (matrix.T @ state + x[step]).tanh()
        return state

    short, long = (Program(record(with_gradients(function), [torch.randn(steps)])) for steps in (100, 400))
    constants = {place.buffer for operation in long.graph.operations for place in operation.inputs()}
    assert sum(buffer.size for buffer in constants if buffer.data is not None) < 2 * matrix.numel()
    assert long.scratch_size < 4.2 * short.scratch_size and long.cost < 4.2 * short.cost
    assert len(long.code) == len(short.code)


def test_threads_share_a_program():
    program = Program(record(lambda x: x.exp().cumsum(0), [torch.randn(5000)]))

    def is_right(x):
        workspace = Workspace(program)
        return all(torch.allclose(workspace([x]).outputs[0], x.exp().cumsum(0)) for _ in range(50))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, [torch.randn(5000) for _ in range(4)]))
