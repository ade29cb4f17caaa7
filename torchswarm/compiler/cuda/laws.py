"""Write a model's laws out as the source of device functions.

`add_pair` returns the running `sums` with one more pair in them. `move` updates one particle in place from its sums,
unless it blew up, and says whether it is sound. `rows` is (row, particle), and `numbers` are one replica's.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

from torchswarm.compiler.binding import STATE_ROWS, bind, rows_after
from torchswarm.compiler.cuda.scalars import Code, Scalar
from torchswarm.law import Particle, flatten, unflatten
from torchswarm.models import Model
from torchswarm.models.base import step
from torchswarm.noise import Noise, uniforms
from torchswarm.ops import Vector
from torchswarm.space import Space

ROWS = (*STATE_ROWS, "cos", "sin", "anchor_x", "anchor_y", "species")
X, Y, ANCHOR_X, ANCHOR_Y, SPECIES = map(ROWS.index, ("x", "y", "anchor_x", "anchor_y", "species"))
FIRST_SUM = len(ROWS)


class Laws(NamedTuple):
    source: str
    sums: int


def write_laws(model: Model, space: Space) -> Laws:
    pair, move = Code(), Code()
    law, bound = _bound(pair, model, space)
    terms, counts = step.interact(law, bound, _particle(pair, "i", bound), _particle(pair, "j", bound))
    added = [
        pair.let(f"sums[{k}]") + pair.lift(counts, "truth").select(pair.lift(term), 0.0)
        for k, term in enumerate(flatten(terms))
    ]
    pair.lines.append(f"return ({''.join(total.text + ', ' for total in added)})")

    law, bound = _bound(move, model, space)
    sums = unflatten([move.let(f"rows[{FIRST_SUM + k}, i]") for k in range(len(added))], terms)
    seed, replica, index, number = (move.let(f"word({name})", "word") for name in ("seed", "replica", "i", "step"))
    noise = Noise(lambda stream: uniforms(seed, replica, index, number, stream, index))
    moved = step.move(law, bound, _particle(move, "i", bound), sums, noise)
    direction = Vector.at_angle(moved.heading)
    after = rows_after(moved, functools.partial(_load, move, "i")) | {"cos": direction.x, "sin": direction.y}
    stores = [f"    rows[{ROWS.index(name)}, i] = {move.lift(value).text}" for name, value in after.items()]
    move.lines += [f"if {moved.sound.text}:", *stores, f"return {moved.sound.text}"]

    start, store = Code(), Code([f"rows[{FIRST_SUM + k}, i] = sums[{k}]" for k in range(len(added))])
    direction = Vector.at_angle(_load(start, "i", "heading"))
    start.lines += [
        f"rows[{ROWS.index(name)}, i] = {value.text}" for name, value in (("cos", direction.x), ("sin", direction.y))
    ]
    functions = [
        pair.function("add_pair(rows, numbers, i, j, sums)"),
        move.function("move(rows, numbers, i, seed, replica, step)"),
        start.function("publish(rows, i)"),
        store.function("store_sums(rows, i, sums)"),
        Code([f"return ({'real(0), ' * len(added)})"]).function("no_sums()"),
    ]
    return Laws("\n\n".join(functions), len(added))


def _bound(code: Code, model: Model, space: Space) -> tuple[Model, Space]:
    return bind(model, space, (code.let(f"numbers[{k}]") for k in itertools.count()))


def _load(code: Code, index: str, name: str) -> Scalar:
    return code.let(f"rows[{ROWS.index(name)}, {index}]")


def _particle(code: Code, index: str, space: Space) -> Particle:
    return Particle(functools.partial(_load, code, index), space)
