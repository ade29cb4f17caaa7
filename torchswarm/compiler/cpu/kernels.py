"""Write a model's laws out as three vectorised functions in LLVM's language.

`publish` makes the copies that neighbours read. `interact` sums the pair law. `move` updates each particle,
publishes it, and returns the largest squared distance from an anchor, or infinity if a particle blew up. Its `table`
holds the ids.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from llvmlite import ir
from numba.core.cgutils import for_range, for_range_slice

from torchswarm.compiler.binding import Rows, bind, law_key
from torchswarm.compiler.cpu import layout
from torchswarm.compiler.cpu.lanes import I32, I64, Lanes, Writer
from torchswarm.law import Particle, Terms, flatten, unflatten
from torchswarm.models import Model
from torchswarm.models.base.step import interact, move
from torchswarm.noise import Noise, uniforms
from torchswarm.ops import Value, Vector
from torchswarm.space import Space

NAMES = ("publish", "interact", "move")


class Source(NamedTuple):
    code: str
    sums: int


_WRITTEN: dict[tuple[object, ...], Source] = {}


def write_kernels(model: Model, space: Space, double: bool, listed: bool) -> Source:
    """The kernels for one precision. Neighbours are `listed` or else tiled: see `layout`.

    Their argument `numbers` holds the space's corner and size, then the values of the model.
    """
    key = (*law_key(model, space), double, listed)
    if key not in _WRITTEN:
        _WRITTEN[key] = _write(model, space, double, listed)
    return _WRITTEN[key]


def _write(model: Model, space: Space, double: bool, listed: bool) -> Source:
    module, real = ir.Module("torchswarm"), ir.DoubleType() if double else ir.FloatType()
    records: set[int] = set()
    kernel = _Kernel(module, "interact", layout.LANES, real, model, space)
    terms = _write_listed(kernel, records) if listed else _write_tiled(kernel, records)
    kernel.builder.ret(ir.DoubleType()(0))
    _write_move(_Kernel(module, "move", layout.MOVE_LANES, real, model, space), terms, records)
    kernel = _Kernel(module, "publish", layout.MOVE_LANES, real, model, space)
    with kernel.blocks() as first:
        kernel.publish(first, {name: kernel.load(name, first) for name in kernel.names.state}, records)
    kernel.builder.ret(ir.DoubleType()(0))
    return Source(str(module), len(flatten(terms)))


def _write_listed(kernel: _Kernel, records: set[int]) -> Terms:
    builder, width = kernel.builder, I64(kernel.width)
    with kernel.blocks() as first:
        i, index = kernel.particle(first), kernel.count_from(builder.trunc(first, I32))
        block = builder.udiv(first, width)
        begin, end = kernel.item(kernel.starts, block), kernel.item(kernel.starts, builder.add(block, I64(1)))
        with for_range_slice(builder, begin, end, width) as (slot, _):
            j = kernel.gather(slot, records)
            terms, totals = _add_pairs(kernel, i, j, index != kernel.read(kernel.table, slot))
        for row, total in enumerate(totals, kernel.first_sum):
            kernel.store(row, first, kernel.take(total))
    return terms


def _write_tiled(kernel: _Kernel, records: set[int]) -> Terms:
    builder = kernel.builder
    with for_range(builder, kernel.item(kernel.starts, 0)) as loop:
        tile = builder.gep(
            kernel.starts,
            [builder.add(builder.mul(loop.index, I64(layout.tile_length(kernel.space.dimensions))), I64(1))],
        )
        first, last = kernel.item(tile, 0), kernel.item(tile, 1)
        i, index = kernel.gather(first, records), kernel.read(kernel.table, first)
        with for_range(builder, kernel.item(tile, 2)) as runs:
            run = builder.gep(tile, [builder.shl(runs.index, I64(1))])
            with for_range_slice(builder, kernel.item(run, 3), kernel.item(run, 4), I64(1)) as (slot, _):
                other = kernel.item(kernel.table, slot)
                terms, totals = _add_pairs(kernel, i, kernel.broadcast(other, records), index != kernel.spread(other))
        # Lanes beyond the tile write to the spare end of the row.
        spare = builder.trunc(builder.sub(kernel.stride, I64(1)), I32)
        index = (kernel.count_from(first) <= kernel.spread(last)).select(index, kernel.spread(spare))
        for row, total in enumerate(totals, kernel.first_sum):
            sums = kernel.take(total).value
            for lane in map(I32, range(kernel.width)):
                offset = builder.zext(builder.extract_element(index.value, lane), I64)
                builder.store(builder.extract_element(sums, lane), builder.gep(kernel.row(row), [offset]))
    return terms


def _add_pairs(kernel: _Kernel, i: Particle, j: Particle, distinct: Lanes) -> tuple[Terms, list[ir.Value]]:
    """Add the pair law to running totals. Returns its terms and the totals' variables."""
    terms, counts = interact(kernel.law, kernel.space, i, j)
    totals = [kernel.variable(0.0) for _ in flatten(terms)]
    for total, term in zip(totals, flatten(terms), strict=True):
        so_far = Lanes(kernel, kernel.builder.load(total))
        kernel.builder.store((distinct & counts).select(so_far + term, so_far).value, total)
    return terms, totals


def _write_move(kernel: _Kernel, terms: Terms, records: set[int]) -> None:
    builder, farthest = kernel.builder, kernel.variable(0.0)
    count, step, seed, replica = (
        kernel.spread(kernel.counter(k)) for k in (layout.COUNT, layout.STEP, layout.SEED, layout.REPLICA)
    )
    with kernel.blocks() as first:
        index = kernel.count_from(first)
        sums = [kernel.load(kernel.first_sum + k, first) for k in range(len(flatten(terms)))]
        own = kernel.read(kernel.table, first).cast("zext", I64)
        noise = Noise(lambda stream: uniforms(seed, replica, own, step, stream, own))
        moved = move(kernel.law, kernel.space, kernel.particle(first), unflatten(sums, terms), noise)

        after = kernel.names.after(moved, lambda name: kernel.load(name, first))
        after = {name: kernel.constant(0.0).lift(value) for name, value in after.items()}
        for name, value in after.items():
            kernel.store(name, first, value)
        kernel.publish(first, after, records)

        anchor = Vector(*(kernel.load(name, first) for name in kernel.names.anchor))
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
        self.law, self.space = bind(model, space, (self.spread(self.item(numbers, k)) for k in itertools.count()))
        self.names, self.widths = Rows.of(model, space.dimensions), model.widths(space.dimensions)
        self.records, self.first_sum = layout.records_of(self.names), layout.first_sum(self.names)

    def counter(self, entry: int) -> ir.Value:
        return self.item(self.counters, entry)

    def variable(self, initial: float) -> ir.Value:
        """A slot that is set once, on entry to the function."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.VectorType(self.real, self.width))
            self.builder.store(self.constant(initial).value, slot)
        return slot

    def take(self, variable: ir.Value) -> Lanes:
        """The value of a variable, which is set back to zero."""
        value = Lanes(self, self.builder.load(variable))
        self.builder.store(self.constant(0.0).value, variable)
        return value

    @contextlib.contextmanager
    def blocks(self) -> Iterator[ir.Value]:
        """A loop over this thread's particles, a vector at a time. Yields the index of the first."""
        with for_range_slice(self.builder, self.counter(layout.BEGIN), self.counter(layout.END), I64(self.width)) as (
            first,
            _,
        ):
            yield first

    def row(self, row: str | int) -> ir.Value:
        number = self.names.names.index(row) if isinstance(row, str) else row
        return self.builder.gep(self.rows, [self.builder.mul(self.stride, I64(number))])

    def load(self, row: str | int, first: ir.Value) -> Lanes:
        return self.read(self.row(row), first)

    def store(self, row: str | int, first: ir.Value, lanes: Lanes) -> None:
        self.write(self.row(row), first, lanes)

    def particle(self, first: ir.Value) -> Particle:
        """Consecutive particles."""
        return Particle(
            {name: self.load(name, first) for name in self.names.names}.__getitem__, self.space, self.widths
        )

    def broadcast(self, index: ir.Value, records: set[int]) -> Particle:
        """One particle in every lane."""

        def load(name: str) -> Lanes:
            record, field = self._find(name, records)
            return Lanes(self, self.spread(self.item(self.builder.gep(record, [self._offset(index)]), field)).value)

        return Particle(load, self.space, self.widths)

    def gather(self, slot: ir.Value, records: set[int]) -> Particle:
        """The particles at the next entries of the table."""
        entries = self.builder.gep(self.table, [slot])
        offsets = [self._offset(self.item(entries, lane)) for lane in range(self.width)]
        block = self.builder.block

        def load(name: str) -> Lanes:
            with self.builder.goto_block(block):  # not inside an inner loop that first asks for it
                record, field = self._find(name, records)
                return Lanes(self, self._transpose([self.read(record, at, 4).value for at in offsets])[field])

        return Particle(load, self.space, self.widths)

    def _offset(self, index: ir.Value) -> ir.Value:
        return self.builder.shl(self.builder.zext(index, I64), I64(2))

    def _find(self, name: str, records: set[int]) -> tuple[ir.Value, int]:
        """The copy that holds a field, and its place there. Notes in `records` that the copy is needed."""
        record = next(k for k, names in enumerate(self.records) if name in names)
        records.add(record)
        return self.row(len(self.names.names) + 4 * record), self.records[record].index(name)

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
        derived = self.names.derived_from(state.__getitem__)
        state = state | derived | {name: self.load(name, first) for name in self.names.fixed}
        for name, value in derived.items():
            self.store(name, first, value)
        for record in sorted(records):
            joined = self._join([state[name].value for name in self.records[record]])
            picks = [field * self.width + lane for lane in range(self.width) for field in range(4)]
            offset = self.builder.shl(first, I64(2))
            self.store(len(self.names.names) + 4 * record, offset, Lanes(self, self.shuffle(joined, joined, picks)))
