"""The arithmetic that laws are written in.

A law uses Python's operators and the functions here, and nothing else. The tensor engine then runs it on
tensors, and the fused engine on `Lanes`, which share these methods of `torch.Tensor`. A law cannot branch on
a value: it uses `where`. Singular functions are masked, so values and gradients stay finite.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

Value: TypeAlias = Any
"""One number per particle or pair: a tensor, or lanes of a vector register."""

TAU = 2 * math.pi
TINY = 1e-24
"""Squared lengths below this count as zero. Its power −3/2, met in gradients, still fits in float32."""


def where(condition: Value, a: Value, b: Value) -> Value:
    """`a` where the condition holds, else `b`."""
    if not isinstance(condition, Tensor):
        return condition.select(a, b)
    if not isinstance(a, Tensor) and not isinstance(b, Tensor):
        a = torch.full_like(condition, a, dtype=torch.float64)  # torch would round both to float32
    return torch.where(condition, a, b)


def as_float(x: Value, like: Value) -> Value:
    """A truth value or an integer below 2³¹, in the precision of `like`."""
    return x.type_as(like)


def maximum(x: Value, bound: Value) -> Value:
    """The greater of two values."""
    return bound.clamp(min=x) if isinstance(x, int | float) else x.clamp(min=bound)


def minimum(x: Value, bound: Value) -> Value:
    """The lesser of two values."""
    return bound.clamp(max=x) if isinstance(x, int | float) else x.clamp(max=bound)


def floor(x: Value) -> Value:
    """The greatest whole number that is not above x."""
    return x.floor()


def nearest_integer(x: Value) -> Value:
    """The whole number that is nearest to x."""
    return x.round()


def exp(x: Value) -> Value:
    """e to the power of x."""
    return math.exp(x) if isinstance(x, int | float) else x.exp()


def log(x: Value) -> Value:
    """The natural logarithm."""
    return math.log(x) if isinstance(x, int | float) else x.log()


def sqrt(x: Value) -> Value:
    """The square root, with a gradient of zero at zero."""
    if isinstance(x, Tensor) and x.requires_grad:
        return torch.where(x == 0, 0.0, torch.where(x == 0, 1.0, x).sqrt())
    return math.sqrt(x) if isinstance(x, int | float) else x.sqrt()


def sincos(angle: Value) -> tuple[Value, Value]:
    """The sine and the cosine, which cost little more together than one alone."""
    if isinstance(angle, int | float):
        return math.sin(angle), math.cos(angle)
    return (angle.sin(), angle.cos()) if isinstance(angle, Tensor) else angle.sincos()


def sin(angle: Value) -> Value:
    """The sine of an angle in radians."""
    return sincos(angle)[0]


def cos(angle: Value) -> Value:
    """The cosine of an angle in radians."""
    return sincos(angle)[1]


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    return 1.0 - 2.0 / (1.0 + exp(minimum(2.0 * x, 40.0)))


def sign(x: Value) -> Value:
    """1 above zero, −1 below it, and 0 at zero."""
    return as_float(x > 0.0, x) - as_float(x < 0.0, x)


def wrap_angle(angle: Value) -> Value:
    """The same direction, in [−π, π]."""
    return angle - TAU * nearest_integer(angle / TAU)


def mean(total: Value, count: Value) -> Value:
    """A mean over neighbours: zero if there are none, and continuous as the only one fades out."""
    return total / maximum(count, 1.0)


@dataclass(frozen=True)
class Vector:
    """A vector in the plane, held by components."""

    x: Value
    y: Value

    @staticmethod
    def of(tensor: Tensor) -> Vector:
        """From a tensor with space on its last axis."""
        return Vector(*tensor.unbind(-1))

    @staticmethod
    def at_angle(angle: Value) -> Vector:
        sin, cos = sincos(angle)
        return Vector(cos, sin)

    def tensor(self) -> Tensor:
        return torch.stack([self.x, self.y], -1)

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.x + other.x, self.y + other.y)

    def __sub__(self, other: Vector) -> Vector:
        return Vector(self.x - other.x, self.y - other.y)

    def __mul__(self, factor: Value) -> Vector:
        return Vector(self.x * factor, self.y * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Value) -> Vector:
        return self * (1.0 / divisor)

    def __neg__(self) -> Vector:
        return Vector(-self.x, -self.y)

    def dot(self, other: Vector) -> Value:
        return self.x * other.x + self.y * other.y

    def cross(self, other: Vector) -> Value:
        """For unit vectors, the sine of the angle from this one to the other."""
        return self.x * other.y - self.y * other.x

    def norm(self) -> Value:
        return sqrt(self.dot(self))

    def unit(self) -> Vector:
        """The direction, or zero for a zero vector."""
        squared = self.dot(self)
        return self * where(squared < TINY, 0.0, 1.0 / maximum(squared, TINY).sqrt())

    def angle(self) -> Value:
        """The angle from the x axis, or zero for a zero vector."""
        zero = self.dot(self) < TINY
        return where(zero, 0.0, self.y).atan2(where(zero, 1.0, self.x))

    def angle_to(self, other: Vector) -> Value:
        """The signed angle from this vector to the other, or zero if either is zero."""
        return Vector(self.dot(other), self.cross(other)).angle()
