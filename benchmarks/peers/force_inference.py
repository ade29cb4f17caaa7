"""StochasticForceInference on one recording of `unknown_laws.py`. It prints the two strengths and its time as JSON.

It gets the true force as its basis: both torques as forces across the velocity, and two terms along it that hold the
speed. It uses the parametric estimator that its manual recommends for noisy data, whose instrument against that noise
is turned off for exact positions, as the manual advises.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from SFI import TrajectoryCollection, UnderdampedLangevinInference
from SFI.statefunc import make_basis, make_interactor

SIZE, REACH = 10.0, 4.0


def length(vector: jax.Array) -> jax.Array:
    return jnp.sqrt(vector @ vector + 1e-12)


def torques(x: jax.Array, *, v: jax.Array) -> jax.Array:
    offset = x[1] - x[0]
    offset = offset - SIZE * jnp.round(offset / SIZE)
    distance, across = length(offset), jnp.array([-v[0, 1], v[0, 0]])
    toward = 0.5 * (distance - 1.2) * jnp.exp(-(distance**2) / 5) * (across @ offset) / distance
    along = 0.25 * jnp.exp(-((distance - 1.5) ** 2)) * (across @ v[1]) / length(v[1])
    return jnp.outer(across / length(across), jnp.array([toward, along])) * (distance < REACH)


def propulsion(x: jax.Array, *, v: jax.Array) -> jax.Array:
    return jnp.stack([v, v / length(v)], -1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    given, began = np.load(sys.argv[1]), time.perf_counter()
    pairs = make_interactor(torques, dim=2, rank=1, K=2, n_features=2, needs_v=True).dispatch_pairs(return_as="basis")
    basis = pairs & make_basis(propulsion, dim=2, rank=1, n_features=2, needs_v=True)
    inference = UnderdampedLangevinInference(
        TrajectoryCollection.from_arrays(X=given["path"], dt=float(given["interval"]))
    )
    inference.infer_force(basis, eiv=bool(given["noisy"]))
    strengths = np.asarray(inference.force_coefficients)[:2].tolist()
    print(json.dumps({"strengths": strengths, "seconds": time.perf_counter() - began}))
