"""Write a model's laws out as three vectorised functions in LLVM's language.

`publish` makes the copies that neighbours read. `interact` sums the pair law. `move` updates each particle,
publishes it, and returns the largest squared distance from an anchor, or infinity if a particle blew up.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from llvmlite import ir
from numba.core.cgutils import for_range_slice

from torchswarm.engines.fused import layout
from torchswarm.engines.fused.lanes import I32, I64, Lanes, Writer
from torchswarm.engines.step import interact, move
from torchswarm.law import Particle, Terms, flatten, unflatten
from torchswarm.models import Model
from torchswarm.noise import Noise, uniforms
from torchswarm.ops import Value, Vector
from torchswarm.space import Space

NAMES = ("publish", "interact", "move")


class Source(NamedTuple):
    code: str
    sums: int


def write_kernels(model: Model, space: Space, double: bool, listed: bool) -> Source:
    """The kernels for one precision. `listed` takes neighbours from the table; otherwise all pairs interact.

    Their argument `numbers` holds the space's corner and size, then the values of the model.
    """
    module, real = ir.Module("torchswarm"), ir.DoubleType() if double else ir.FloatType()
    records: set[int] = set()
    terms = _write_interact(_Kernel(module, "interact", layout.LANES, real, model, space), listed, records)
    _write_move(_Kernel(module, "move", layout.MOVE_LANES, real, model, space), terms, records)
    kernel = _Kernel(module, "publish", layout.MOVE_LANES, real, model, space)
    with kernel.blocks() as first:
        kernel.publish(first, {name: kernel.load(name, first) for name in layout.STATE_ROWS}, records)
    kernel.builder.ret(ir.DoubleType()(0))
    return Source(str(module), len(flatten(terms)))


def _write_interact(kernel: _Kernel, listed: bool, records: set[int]) -> Terms:
    builder, width = kernel.builder, I64(kernel.width)
    with kernel.blocks() as first:
        i, index = kernel.particle(first), kernel.indices(first).cast("trunc", I32)
        if listed:
            block = builder.udiv(first, width)
            begin, end = (builder.load(builder.gep(kernel.starts, [builder.add(block, I64(k))])) for k in (0, 1))
        else:
            begin, end = I64(0), kernel.counter(layout.COUNT)
        with for_range_slice(builder, begin, end, width if listed else I64(1)) as (slot, _):
            if listed:
                j, other = kernel.neighbor(slot, records), kernel.read(builder.gep(kernel.table, [slot]))
            else:
                j, other = kernel.broadcast(slot), kernel.spread(builder.trunc(slot, I32))
            terms, counts = interact(kernel.law, kernel.space, i, j)
            counts = (index != other) & counts
            totals = [kernel.variable(0.0) for _ in flatten(terms)]
            for total, term in zip(totals, flatten(terms), strict=True):
                so_far = Lanes(kernel, builder.load(total))
                builder.store(counts.select(so_far + term, so_far).value, total)
        for row, total in enumerate(totals, layout.FIRST_SUM):
            kernel.store(row, first, Lanes(kernel, builder.load(total)))
            builder.store(kernel.constant(0.0).value, total)
    builder.ret(ir.DoubleType()(0))
    return terms


def _write_move(kernel: _Kernel, terms: Terms, records: set[int]) -> None:
    builder, farthest = kernel.builder, kernel.variable(0.0)
    count, step, seed, replica = (
        kernel.spread(kernel.counter(k)) for k in (layout.COUNT, layout.STEP, layout.SEED, layout.REPLICA)
    )
    with kernel.blocks() as first:
        index = kernel.indices(first)
        sums = [kernel.load(layout.FIRST_SUM + k, first) for k in range(len(flatten(terms)))]
        noise = Noise(lambda stream: uniforms(seed, replica, index, step, stream, index))
        moved = move(kernel.law, kernel.space, kernel.particle(first), unflatten(sums, terms), noise)

        after = {"x": moved.position.x, "y": moved.position.y, "heading": moved.heading}
        after |= {"speed": moved.speed, "turn": moved.turn}
        after["image_x"] = kernel.load("image_x", first) + moved.crossings.x
        after["image_y"] = kernel.load("image_y", first) + moved.crossings.y
        after = {name: kernel.constant(0.0).lift(value) for name, value in after.items()}
        for name, value in after.items():
            kernel.store(name, first, value)
        kernel.publish(first, after, records)

        anchor = Vector(kernel.load("anchor_x", first), kernel.load("anchor_y", first))
        offset = kernel.space.shortest(moved.position - anchor)
        distance = (index < count).select(moved.sound.select(offset.dot(offset), math.inf), 0.0)
        builder.store(Lanes(kernel, builder.load(farthest)).clamp(min=distance).value, farthest)
    largest = kernel.intrinsic("vector.reduce.fmax", kernel.real, builder.load(farthest))
    builder.ret(builder.fpext(largest, ir.DoubleType()))


class _Kernel(Writer):
    """One function being written: f(rows, numbers, counters, table, starts) → float64. See `layout`."""

    def __init__(self, module: ir.Module, name: str, width: int, real: ir.Type, model: Model, space: Space) -> None:
        arguments = [element.as_pointer() for element in (real, real, I64, I32, I64)]
        function = ir.Function(module, ir.FunctionType(ir.DoubleType(), arguments), name)
        for argument in function.args:
            argument.add_attribute("noalias")
        super().__init__(ir.IRBuilder(function.append_basic_block()), width, real)
        self.rows, numbers, self.counters, self.table, self.starts = function.args
        self.stride = self.counter(layout.STRIDE)
        values = (
            self.spread(self.builder.load(self.builder.gep(numbers, [I64(k)])))
            for k in range(4 + len(model.values()))
        )
        self.space = space.bound([next(values) for _ in range(4)])
        self.law = model.bound(lambda _: next(values))

    def counter(self, entry: int) -> ir.Value:
        return self.builder.load(self.builder.gep(self.counters, [I64(entry)]))

    def variable(self, initial: float) -> ir.Value:
        """A slot that is set once, on entry to the function."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.VectorType(self.real, self.width))
            self.builder.store(self.constant(initial).value, slot)
        return slot

    @contextlib.contextmanager
    def blocks(self) -> Iterator[ir.Value]:
        """A loop over the particles, a vector at a time. Yields the index of the first."""
        with for_range_slice(self.builder, I64(0), self.counter(layout.COUNT), I64(self.width)) as (first, _):
            yield first

    def indices(self, first: ir.Value) -> Lanes:
        return self.spread(first) + Lanes(self, ir.VectorType(I64, self.width)(list(range(self.width))))

    def address(self, row: str | int, offset: ir.Value) -> ir.Value:
        row = layout.ROWS.index(row) if isinstance(row, str) else row
        return self.builder.gep(self.rows, [self.builder.add(self.builder.mul(self.stride, I64(row)), offset)])

    def read(self, address: ir.Value, count: int | None = None) -> Lanes:
        vector = ir.VectorType(address.type.pointee, count or self.width)
        return Lanes(self, self.builder.load(self.builder.bitcast(address, vector.as_pointer()), align=4))

    def load(self, row: str | int, first: ir.Value) -> Lanes:
        return self.read(self.address(row, first))

    def store(self, row: str | int, first: ir.Value, lanes: Lanes) -> None:
        address = self.builder.bitcast(self.address(row, first), lanes.value.type.as_pointer())
        self.builder.store(lanes.value, address, align=4)

    def particle(self, first: ir.Value) -> Particle:
        return Particle({name: self.load(name, first) for name in layout.ROWS}.__getitem__, self.space)

    def broadcast(self, index: ir.Value) -> Particle:
        """One particle in every lane."""
        return Particle(
            lambda name: Lanes(self, self.spread(self.builder.load(self.address(name, index))).value), self.space
        )

    def neighbor(self, slot: ir.Value, records: set[int]) -> Particle:
        """The particles in one column of the table. Notes in `records` which copies the law reads."""
        builder = self.builder
        entries = (builder.gep(self.table, [builder.add(slot, I64(lane))]) for lane in range(self.width))
        offsets = [builder.shl(builder.zext(builder.load(entry), I64), I64(2)) for entry in entries]

        def gather(name: str) -> Lanes:
            record = next(k for k, names in enumerate(layout.RECORDS) if name in names)
            records.add(record)
            row = layout.FIRST_RECORD + 4 * record
            loaded = [self.read(self.address(row, offset), 4).value for offset in offsets]
            return Lanes(self, self._transpose(loaded)[layout.RECORDS[record].index(name)])

        return Particle(gather, self.space)

    def _transpose(self, records: list[ir.Value]) -> list[ir.Value]:
        """From four numbers for each lane to four vectors, by shuffles that stay within groups of four."""
        a, b, c, d = (self._join(records[k::4]) for k in range(4))

        def mix(p: ir.Value, q: ir.Value, pattern: tuple[int, ...]) -> ir.Value:
            picks = [group + k % 4 + k // 4 * self.width for group in range(0, self.width, 4) for k in pattern]
            return self.shuffle(p, q, picks)

        halves = [(mix(a, b, pattern), mix(c, d, pattern)) for pattern in ((0, 4, 1, 5), (2, 6, 3, 7))]
        return [mix(p, q, pattern) for p, q in halves for pattern in ((0, 1, 4, 5), (2, 3, 6, 7))]

    def _join(self, parts: list[ir.Value]) -> ir.Value:
        while len(parts) > 1:
            picks = list(range(2 * parts[0].type.count))
            parts = [self.shuffle(a, b, picks) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    def publish(self, first: ir.Value, state: dict[str, Value], records: set[int]) -> None:
        direction = Vector.at_angle(state["heading"])
        state = state | {"cos": direction.x, "sin": direction.y}
        self.store("cos", first, direction.x)
        self.store("sin", first, direction.y)
        for record in sorted(records):
            joined = self._join([state[name].value for name in layout.RECORDS[record]])
            picks = [field * self.width + lane for lane in range(self.width) for field in range(4)]
            offset = self.builder.shl(first, I64(2))
            self.store(layout.FIRST_RECORD + 4 * record, offset, Lanes(self, self.shuffle(joined, joined, picks)))
