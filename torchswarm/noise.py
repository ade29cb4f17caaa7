"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011).

A draw is a pure function of seed, replica, particle, step and stream. There is no generator to carry along,
so every engine sees the same noise, and a replica does not depend on the batch that it runs in.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchswarm import ops
from torchswarm.ops import Value, Vector

WORD = 0xFFFFFFFF
START_STREAM = 0x8000
"""Starts draw from this stream up, and laws from stream 0 up."""


def philox(counter: Sequence[Value], key: Sequence[Value]) -> tuple[Value, Value, Value, Value]:
    """Four random 32-bit words from four words of counter and two of key, all held in 64-bit integers."""
    (a, b, c, d), (key0, key1) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, c = ((second >> 32) ^ b ^ key0) & WORD, ((first >> 32) ^ d ^ key1) & WORD
        b, d = second, first  # only their low halves reach a and c
        key0, key1 = key0 + 0x9E3779B9, key1 + 0xBB67AE85
    return a, b & WORD, c, d & WORD


def uniforms(seed: Value, replica: Value, particle: Value, step: Value, stream: int, like: Value) -> list[Value]:
    """Four numbers, uniform on (0, 1], in the precision of `like`. Steps count up to 2⁴⁸."""
    counter = (particle & WORD, step & WORD, ((step >> 32) ^ (stream << 16)) & WORD, replica & WORD)
    words = philox(counter, (seed & WORD, (seed >> 32) & WORD))
    return [ops.as_float(word >> 1, like) * 2.0**-31 + 2.0**-32 for word in words]


class Noise:
    """The random numbers of each particle in one step. Every call gives a new, independent draw."""

    def __init__(self, stream: Callable[[int], Sequence[Value]]) -> None:
        self._draws = itertools.chain.from_iterable(map(stream, itertools.count()))
        self._spare: list[Value] = []

    def uniform(self) -> Value:
        """Uniform on (0, 1]."""
        return next(self._draws)

    def angle(self) -> Value:
        """Uniform on (−π, π]."""
        return ops.TAU * (self.uniform() - 0.5)

    def direction(self) -> Vector:
        """A unit vector."""
        return Vector.at_angle(self.angle())

    def normal(self) -> Value:
        """Gaussian with unit variance, by Box and Muller's method. The tails end at 6.7."""
        if not self._spare:
            length = ops.sqrt(-2.0 * ops.log(self.uniform()))
            both = self.direction() * length
            self._spare = [both.y, both.x]
        return self._spare.pop()


def start_noise(seed: Tensor, replica: Tensor, particles: int) -> Noise:
    """Float64 draws of shape (B, N) for building a start."""
    particle, like = torch.arange(particles), torch.zeros((), dtype=torch.float64)
    return Noise(lambda k: uniforms(seed[:, None], replica[:, None], particle, 0, START_STREAM + k, like))
