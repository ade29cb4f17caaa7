"""Active Brownian disks in JAX MD, in float32. With a third argument, the gradient of the rollout's MSD."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from harness import arguments, report
from jax_md import partition, quantity, smap, space

CONTACT = 2 ** (1 / 6)
SETTINGS = [("OrderedSparse", 0.3, False), ("OrderedSparse", 0.7, False), ("Dense", 0.5, False)]
FOR_GRADIENTS = [("OrderedSparse", 0.15, False), ("OrderedSparse", 0.15, True), ("OrderedSparse", 0.3, True)]
"""The format of the list, its skin, and whether the backward pass computes each step again."""

start, steps = arguments()
size, dt = float(start["size"]), float(start["dt"])
displacement, shift = space.periodic(size)


def wca(distance: jax.Array) -> jax.Array:
    inverse6 = jnp.where(distance > 0, jnp.minimum(distance, CONTACT), CONTACT) ** -6
    return 400 * inverse6 * (inverse6 - 1) + 100


def rollout(format: str, skin: float, again: bool) -> Callable[[float], Any]:
    position, heading = (jnp.asarray(start[name], jnp.float32) for name in ("position", "heading"))
    kind = partition.NeighborListFormat[format]
    search = partition.neighbor_list(displacement, size, CONTACT, skin, capacity_multiplier=1.6, format=kind)
    force = quantity.force(smap.pair_neighbor_list(wca, space.canonicalize_displacement_or_metric(displacement)))
    listed = search.allocate(position)

    def msd(peclet: float) -> Any:
        def step(carry: Any, key: jax.Array) -> Any:
            position, heading, path, listed = carry
            listed, noise = listed.update(jax.lax.stop_gradient(position)), jax.random.normal(key, (3, len(heading)))
            drive = peclet * jnp.stack([jnp.cos(heading), jnp.sin(heading)], 1) + force(position, neighbor=listed)
            move = drive * dt / 3 + (2 * dt / 3) ** 0.5 * noise[:2].T
            return (shift(position, move), heading + (2 * dt) ** 0.5 * noise[2], path + move, listed), None

        keys = jax.random.split(jax.random.key(0), steps)
        (_, _, path, last), _ = jax.lax.scan(
            jax.checkpoint(step) if again else step, (position, heading, 0 * position, listed), keys
        )
        return jnp.where(last.did_buffer_overflow, jnp.nan, jnp.square(path).sum(1).mean())

    return jax.jit(jax.grad(msd) if sys.argv[3:] else msd).lower(80.0).compile()


for format, skin, again in SETTINGS + FOR_GRADIENTS * bool(sys.argv[3:]):
    compiled = rollout(format, skin, again)
    name = f"{format}, skin {skin}" + ", with checkpoints" * again
    report(name, steps, lambda compiled=compiled: lambda: compiled(80.0))
