"""Write LLVM instructions with Python's operators, so that a scalar formula reads as it would in a textbook."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

__all__ = ["DOUBLE", "INT32", "INT64", "Number", "polynomial"]

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def _arithmetic(instruction: str, is_reflected: bool = False) -> Callable[["Number", Any], "Number"]:
    def method(self: "Number", other: Any) -> "Number":
        left, right = (self.like(other), self) if is_reflected else (self, self.like(other))
        return self.like(getattr(self.builder, instruction)(left.value, right.value))

    return method


def _comparison(symbol: str) -> Callable[["Number", Any], Any]:
    def method(self: "Number", other: Any) -> "Number":
        # As in IEEE arithmetic, "not equal" is the only comparison that holds for NaN.
        compare = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return self._from_bit(compare(symbol, self.value, self.like(other).value))

    return method


class Number:
    """A float64 in the function that ``builder`` is writing. A comparison gives the number 1 or 0.

    ``is_vectorised`` says that the number is in a loop which LLVM should vectorise, and which should make no call.
    """

    def __init__(self, builder: Any, value: Any, is_vectorised: bool = True) -> None:
        self.builder = builder
        self.value = value
        self.is_vectorised = is_vectorised
        self._bit = None

    def like(self, other: Any) -> "Number":
        """Turn a Python number or an LLVM value into a number of the same function."""
        if isinstance(other, Number):
            return other
        value = other if isinstance(other, ir.Value) else DOUBLE(float(other))
        return Number(self.builder, value, self.is_vectorised)

    def _from_bit(self, bit: Any) -> "Number":
        number = self.like(self.builder.uitofp(bit, DOUBLE))
        number._bit = bit
        return number

    @property
    def bit(self) -> Any:
        """The LLVM boolean that says whether this number is other than zero."""
        return (self != 0)._bit if self._bit is None else self._bit

    def choose(self, if_true: Any, if_false: Any) -> "Number":
        return self.like(self.builder.select(self.bit, self.like(if_true).value, self.like(if_false).value))

    def call(self, name: str, *others: Any) -> "Number":
        """Call a C function or an LLVM intrinsic that has no side effects, on this number and any others."""
        arguments = [self.value, *(self.like(other).value for other in others)]
        module = self.builder.module
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(DOUBLE, [own.type for own in arguments]), name)
            function.attributes.add("readnone")
            function.attributes.add("nounwind")
        return self.like(self.builder.call(module.globals[name], arguments))

    def times_plus(self, factor: Any, term: Any) -> "Number":
        """Return self·factor + term, rounded only once where the processor can do that."""
        return self.call("llvm.fmuladd.f64", factor, term)

    def __bool__(self) -> bool:
        raise TypeError("a compiled formula cannot branch on a number: use Number.choose")

    def __neg__(self) -> "Number":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Number":
        return self.call("llvm.fabs.f64")

    def __and__(self, other: "Number") -> "Number":
        return self._from_bit(self.builder.and_(self.bit, other.bit))

    def __or__(self, other: "Number") -> "Number":
        return self._from_bit(self.builder.or_(self.bit, other.bit))

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", is_reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", is_reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", is_reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", is_reflected=True)
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")


def polynomial(x: Number, coefficients: Sequence[Any]) -> Number:
    """Evaluate a polynomial whose coefficients start with that of the highest power.

    The even and the odd terms each follow Horner's rule in x², so the processor can work on both at once.
    """
    square = x * x
    ascending = list(coefficients)[::-1]
    even, odd = _horner(square, ascending[0::2]), _horner(square, ascending[1::2])
    return odd.times_plus(x, even)


def _horner(x: Number, ascending: Sequence[Any]) -> Number:
    total = x.like(ascending[-1])
    for coefficient in reversed(ascending[:-1]):
        total = total.times_plus(x, coefficient)
    return total
