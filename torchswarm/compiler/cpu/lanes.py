"""A value type that writes LLVM vector code as a law computes with it.

Left to an auto-vectoriser, one libm call or one float64 constant makes a whole loop scalar. Here each operation
is a vector instruction by construction, and Python's numbers take the precision of the lanes that they meet.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from torchswarm.compiler.cpu import elementary
from torchswarm.compiler.tracing import NotTraceableError, Traced, require_number

I32, I64 = ir.IntType(32), ir.IntType(64)


@dataclass
class Writer:
    """Where the code goes, how many lanes a value has, and the run's floating-point type."""

    builder: ir.IRBuilder
    width: int
    real: ir.Type

    def constant(self, number: float, element: ir.Type | None = None) -> Lanes:
        element = element or self.real
        number = int(number) if isinstance(element, ir.IntType) else float(number)
        vector = ir.VectorType(element, self.width)([element(number)] * self.width)
        return Lanes(self, vector, uniform=True)

    def spread(self, scalar: ir.Value) -> Lanes:
        """One value in every lane."""
        single = self.builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, I32(0))
        return Lanes(self, self.shuffle(single, single, [0] * self.width), uniform=True)

    def count_from(self, first: ir.Value) -> Lanes:
        """first, first + 1, and so on."""
        return self.spread(first) + Lanes(self, ir.VectorType(first.type, self.width)(list(range(self.width))))

    def read(self, data: ir.Value, offset: ir.Value, count: int | None = None) -> Lanes:
        """Consecutive numbers from memory."""
        vector = ir.VectorType(data.type.pointee, count or self.width)
        address = self.builder.bitcast(self.builder.gep(data, [offset]), vector.as_pointer())
        return Lanes(self, self.builder.load(address, align=4))

    def write(self, data: ir.Value, offset: ir.Value, lanes: Lanes) -> None:
        address = self.builder.bitcast(self.builder.gep(data, [offset]), lanes.value.type.as_pointer())
        self.builder.store(lanes.value, address, align=4)

    def item(self, data: ir.Value, offset: ir.Value | int) -> ir.Value:
        """One number from memory."""
        return self.builder.load(self.builder.gep(data, [I64(offset) if isinstance(offset, int) else offset]))

    def shuffle(self, a: ir.Value, b: ir.Value, picks: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(a, b, _pattern(tuple(picks)))

    def intrinsic(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        vector, module = arguments[0].type, self.builder.module
        name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(module.globals.get(name) or ir.Function(module, signature, name), arguments)


@functools.cache
def _pattern(picks: tuple[int, ...]) -> ir.Constant:
    return ir.VectorType(I32, len(picks))(picks)


def _operator(real: str, integer: str, swap: bool = False) -> Callable[[Lanes, Any], Lanes]:
    def method(self: Lanes, other: Any) -> Lanes:
        if not isinstance(other, Lanes | int | float):
            return NotImplemented
        if real == "fadd" and self.is_truth and getattr(other, "is_truth", False):  # torch's sum of these is their `or`
            raise NotTraceableError("a law cannot add two comparisons: use |, or ops.where")
        a, b = (self if real == integer else self._counted())._with(other)[:: -1 if swap else 1]
        return a._apply(integer if a.is_integer else real, b)

    return method


def _comparison(relation: str) -> Callable[[Lanes, Any], Any]:
    def method(self: Lanes, other: Any) -> Lanes:
        (a, b), builder = self._counted()._with(other), self.writer.builder
        real = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        return Lanes(self.writer, (builder.icmp_signed if a.is_integer else real)(relation, a.value, b.value))

    return method


@dataclass(eq=False)
class Lanes(Traced):
    """One number for each of several particles: real, integer or a truth value."""

    writer: Writer
    value: ir.Value
    uniform: bool = False
    """The same in all lanes and all turns of the loop, so that work on it is done once."""
    factors: tuple[Lanes, Lanes] | None = None
    """Set for a product. Fusing it into a sum here, not in LLVM, keeps the rounding the same in every lane."""
    positive: bool = False
    """Known to be above zero and finite, as a uniform draw is."""

    @property
    def is_integer(self) -> bool:
        return isinstance(self.value.type.element, ir.IntType)

    @property
    def is_truth(self) -> bool:
        return self.value.type.element == ir.IntType(1)

    @property
    def is_double(self) -> bool:
        return isinstance(self.value.type.element, ir.DoubleType)

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", swap=True)
    __and__ = __rand__ = _operator("and_", "and_")
    __or__ = __ror__ = _operator("or_", "or_")
    __xor__ = __rxor__ = _operator("xor", "xor")
    __lshift__, __rshift__ = _operator("shl", "shl"), _operator("ashr", "ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))
    exp, log, sincos, atan2 = elementary.exp, elementary.log, elementary.sincos, elementary.atan2

    def __neg__(self) -> Lanes:
        return 0 - self if self.is_integer else Lanes(self.writer, self.writer.builder.fneg(self.value), self.uniform)

    def __invert__(self) -> Lanes:
        return self ^ -1

    def __abs__(self) -> Lanes:
        return self._call("fabs")

    def floor(self) -> Lanes:
        return self._call("floor")

    def round(self) -> Lanes:
        return self._call("rint")

    def sqrt(self) -> Lanes:
        return self._call("sqrt")

    def clamp(self, min: Any = None, max: Any = None) -> Lanes:
        result = super().clamp(min, max)
        result.uniform = all(getattr(value, "uniform", True) for value in (self, min, max))
        return result

    def select(self, a: Any, b: Any) -> Lanes:
        """`a` in the lanes where this is true, else `b`."""
        like = a if isinstance(a, Lanes) else b if isinstance(b, Lanes) else self.writer.constant(0.0)
        return Lanes(self.writer, self.writer.builder.select(self.value, like.lift(a).value, like.lift(b).value))

    def type_as(self, like: Lanes) -> Lanes:
        """As a real number. An integer must fit in 32 bits, which every vector unit can convert."""
        if self.is_truth:
            return self.select(1.0, 0.0)
        return self.cast("trunc", I32).cast("sitofp", self.writer.real) if self.is_integer else self

    def cast(self, how: str, element: ir.Type) -> Lanes:
        target = ir.VectorType(element, self.writer.width)
        return Lanes(self.writer, getattr(self.writer.builder, how)(self.value, target))

    def bits(self) -> Lanes:
        """The same bits, read as an integer if this is real and as a real if it is an integer."""
        return self.cast("bitcast", self.writer.real if self.is_integer else I64 if self.is_double else I32)

    def lift(self, other: Any) -> Lanes:
        """A Python number as lanes of this type."""
        if isinstance(other, Lanes):
            return other
        require_number(other)
        return self.writer.constant(other, self.value.type.element)

    def _counted(self) -> Lanes:
        """A truth value as 0 or 1. In its own single bit, 2 would be 0."""
        return self.type_as(self) if self.is_truth else self

    def _with(self, other: Any) -> tuple[Lanes, Lanes]:
        """Both operands in one type. As in torch, a truth value that meets a real number becomes one."""
        if self.is_integer and (isinstance(other, float) or (isinstance(other, Lanes) and not other.is_integer)):
            return self.type_as(self)._with(other)
        other = self.lift(other)
        return self, other if self.is_integer else other.type_as(self)

    def _apply(self, name: str, other: Lanes) -> Lanes:
        uniform = self.uniform and other.uniform
        if name == "fdiv" and other.uniform and not uniform:
            return self * (1.0 / other)
        if name in ("fadd", "fsub") and not uniform:
            if self.factors and not self.uniform:
                return self.factors[0]._call("fmuladd", self.factors[1], other if name == "fadd" else -other)
            if other.factors and not other.uniform:
                a, b = other.factors
                return (a if name == "fadd" else -a)._call("fmuladd", b, self)
        value = getattr(self.writer.builder, name)(self.value, other.value)
        return Lanes(self.writer, value, uniform, (self, other) if name == "fmul" else None)

    def _call(self, name: str, *others: Lanes) -> Lanes:
        operands = (self, *others)
        value = self.writer.intrinsic(name, self.value.type, *(operand.value for operand in operands))
        return Lanes(self.writer, value, all(operand.uniform for operand in operands))
