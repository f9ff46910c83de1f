"""Write a loop nest as an LLVM function. LLVM does the optimising and the vectorising."""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from ...kernels.numbers import DOUBLE, INT32, INT64, Number
from .values import Formula, identity

__all__ = ["MIN_VECTORISED", "Literal", "Load", "Nest", "Term", "cost_of", "write_nest", "write_runner"]

#: A nest with fewer entries than this is not worth the time that LLVM takes to vectorise it.
MIN_VECTORISED = 48
# Unrolling a longer loop than this would cost LLVM a tenth of a second, and gain little.
_MAX_UNROLLED_LENGTH = 12
_TYPES = {"float64": DOUBLE, "float32": ir.FloatType(), "int32": INT32, "bool": ir.IntType(8)}
# Every nest has the signature of a routine. Its target stands in the place of the routine's constants.
_ROUTINE = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer(), INT64.as_pointer(), INT64])


class Load(NamedTuple):
    """A term that reads an operand. ``places`` is the position of an earlier term that says how much further on."""

    operand: int
    places: int | None


class Literal(NamedTuple):
    #: The number as ``float.hex`` writes it, which tells −0 from 0.
    text: str


class Term(NamedTuple):
    """A term that applies a formula to the earlier terms at these positions."""

    formula: Formula
    arguments: tuple[int, ...]


class Nest(NamedTuple):
    """All that the code of a `values.Loop` depends on. It holds no address, so equal nests share one function."""

    lengths: tuple[int, ...]
    target_strides: tuple[int, ...]
    operand_strides: tuple[tuple[int, ...], ...]
    operand_dtypes: tuple[str, ...]
    terms: tuple[Load | Literal | Term, ...]
    #: The position of the term that is written to the target.
    result: int
    combine: Formula | None
    places: int | None
    carry: int

    @property
    def is_vectorised(self) -> bool:
        return math.prod(self.lengths) >= MIN_VECTORISED

    @property
    def cost(self) -> float:
        costs = [cost_of(term.formula, len(term.arguments)) if isinstance(term, Term) else 1 for term in self.terms]
        return math.prod(self.lengths) * (1 + sum(costs))


@cache
def cost_of(formula: Formula, arity: int) -> float:
    """Estimate a formula's cost in additions, from the instructions that it writes."""
    if formula is identity:
        return 0
    function = ir.Function(ir.Module(), ir.FunctionType(DOUBLE, [DOUBLE] * arity), "formula")
    builder = ir.IRBuilder(function.append_basic_block())
    formula(*(Number(builder, argument, is_vectorised=False) for argument in function.args))
    return max(sum(map(_instruction_cost, builder.block.instructions)), 1)


def _instruction_cost(instruction: Any) -> float:
    if instruction.opname == "call":
        name = instruction.callee.name
        return 30 if not name.startswith("llvm.") else 6 if "sqrt" in name else 1
    return {"fdiv": 4, "uitofp": 0}.get(instruction.opname, 1)


@contextmanager
def _counting(builder: Any, length: int) -> Iterator[Any]:
    """Write a loop that counts from 0 to a positive length, and give its index."""
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(INT64)
    index.add_incoming(INT64(0), before)
    yield index
    following = builder.add(index, INT64(1), flags=("nuw", "nsw"))
    index.add_incoming(following, builder.block)
    after = builder.append_basic_block()
    branch = builder.cbranch(builder.icmp_unsigned("<", following, INT64(length)), body, after)
    if length > _MAX_UNROLLED_LENGTH:
        branch.set_metadata("llvm.loop", _without_unrolling(builder.module))
    builder.position_at_end(after)


def _without_unrolling(module: Any) -> Any:
    """Return the metadata of a loop that LLVM must not unroll. By LLVM's rule, its first operand is itself."""
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    node = ir.MDValue(module, [hint], name=str(len(module.metadata)))
    node.operands = (node, hint)
    return node


def write_nest(module: Any, name: str, nest: Nest) -> None:
    function = ir.Function(module, _ROUTINE, name)
    function.attributes.add("nounwind")
    target, addresses, _ = function.args
    target.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    operands = [
        builder.inttoptr(builder.load(builder.gep(addresses, [INT64(k)])), _TYPES[dtype].as_pointer())
        for k, dtype in enumerate(nest.operand_dtypes)
    ]
    with ExitStack() as loops:
        indices = [loops.enter_context(_counting(builder, length)) for length in nest.lengths]
        _BodyWriter(builder, nest, indices).write(target, operands)
    builder.ret_void()


class _BodyWriter:
    def __init__(self, builder: Any, nest: Nest, indices: Sequence[Any]) -> None:
        self.builder = builder
        self.nest = nest
        self.indices = indices
        self.numbers: list[Number] = []
        self.distances: dict[tuple[int, ...], Any] = {}

    def write(self, target: Any, operands: Sequence[Any]) -> None:
        nest, builder = self.nest, self.builder
        for term in nest.terms:
            self.numbers.append(self._number_of(term, operands))
        result = self.numbers[nest.result]
        pointer = self._pointer(target, nest.target_strides, nest.places)
        if nest.combine is not None:
            earlier = result.like(builder.load(builder.gep(pointer, [INT64(-nest.carry)])))
            result = self._combined(earlier, result)
        builder.store(result.value, pointer)

    def _combined(self, earlier: Number, result: Number) -> Number:
        if self.nest.combine is operator.add:  # a sum may be reordered, so that it can be vectorised
            return result.like(self.builder.fadd(earlier.value, result.value, flags=("reassoc",)))
        return self.nest.combine(earlier, result)  # type: ignore[misc]

    def _number_of(self, term: Load | Literal | Term, operands: Sequence[Any]) -> Number:
        if isinstance(term, Term):
            return term.formula(*(self.numbers[position] for position in term.arguments))
        if isinstance(term, Literal):
            return Number(self.builder, DOUBLE(float.fromhex(term.text)), self.nest.is_vectorised)
        pointer = self._pointer(operands[term.operand], self.nest.operand_strides[term.operand], term.places)
        loaded = self.builder.load(pointer)
        widen = self.builder.sitofp if isinstance(loaded.type, ir.IntType) else self.builder.fpext
        return Number(self.builder, widen(loaded, DOUBLE), self.nest.is_vectorised)

    def _pointer(self, start: Any, strides: tuple[int, ...], places: int | None) -> Any:
        builder = self.builder
        if any(strides):
            start = builder.gep(start, [self._distance(strides)], inbounds=True)
        if places is not None:
            start = builder.gep(start, [builder.fptosi(self.numbers[places].value, INT32)], inbounds=True)
        return start

    def _distance(self, strides: tuple[int, ...]) -> Any:
        if strides not in self.distances:
            builder, total = self.builder, None
            for index, stride in zip(self.indices, strides, strict=True):
                if stride:
                    part = index if stride == 1 else builder.mul(index, INT64(stride), flags=("nuw", "nsw"))
                    total = part if total is None else builder.add(total, part, flags=("nuw", "nsw"))
            self.distances[strides] = total
        return self.distances[strides]


def write_runner(module: Any, name: str) -> None:
    """Write the routine that runs a program. Its constants are a table with a row for each call, and a row of zeros.

    A row has the address of a routine and that routine's three arguments. So a long program costs LLVM no time.
    """
    function = ir.Function(module, _ROUTINE, name)
    entry, test, call, end = (function.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    first_row = builder.bitcast(function.args[0], INT64.as_pointer())
    builder.branch(test)

    builder.position_at_end(test)
    row = builder.phi(INT64.as_pointer())
    row.add_incoming(first_row, entry)
    routine, *arguments = (builder.load(builder.gep(row, [INT64(column)])) for column in range(4))
    builder.cbranch(builder.icmp_unsigned("!=", routine, INT64(0)), call, end)

    builder.position_at_end(call)
    builder.call(builder.inttoptr(routine, ir.FunctionType(ir.VoidType(), [INT64] * 3).as_pointer()), arguments)
    row.add_incoming(builder.gep(row, [INT64(4)]), call)
    builder.branch(test)

    builder.position_at_end(end)
    builder.ret_void()
