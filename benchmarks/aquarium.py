"""Fish in a spherical tank, in plain NumPy. Nothing here comes from torchswarm.

Headings take an Euler step on the sphere and are normalised again, which is not how the package turns them.
"""

import numpy as np

RADIUS = 6.0
TRUTH = {
    "speed": 1.0,
    "dt": 0.05,
    "noise": 0.1,
    "alignment": 1.0,
    "attraction": 0.5,
    "repulsion": 2.0,
    "wall_avoidance": 2.0,
    "alignment_radius": 3.0,
    "attraction_radius": 8.0,
    "repulsion_radius": 1.0,
    "wall_range": 2.0,
}
WARMUP = 1000


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-300)


def swim(p: dict, fish: int, steps: int, random: np.random.Generator, jitter: float = 0.0) -> np.ndarray:
    """(frame, fish, 3), as a camera with a `jitter` of so many steps sees them. A value in `p` may be (fish, 1)."""
    x, u, kept = random.uniform(-2, 2, (fish, 3)), unit(random.normal(size=(fish, 3))), []
    for _ in range(WARMUP + steps):
        offsets = x[None] - x[:, None]
        distance = np.linalg.norm(offsets, axis=-1) + np.diag(np.full(fish, np.inf))
        pull = p["wall_avoidance"] * -unit(x) * (np.linalg.norm(x, axis=1, keepdims=True) >= RADIUS - p["wall_range"])
        for name, cue in (("alignment", u[None]), ("attraction", unit(offsets)), ("repulsion", -unit(offsets))):
            near = (distance <= p[f"{name}_radius"])[..., None]
            pull = pull + p[name] * (near * cue).sum(1) / near.sum(1).clip(min=1)
        change = pull * p["dt"] + np.sqrt(2 * p["noise"] * p["dt"]) * random.normal(size=u.shape)
        u = unit(u + change - u * (u * change).sum(1, keepdims=True))
        x = x + p["speed"] * p["dt"] * u
        beyond, outward = np.linalg.norm(x, axis=1, keepdims=True) - RADIUS, unit(x)
        u = np.where(beyond > 0, u - 2 * outward * (u * outward).sum(1, keepdims=True), u)
        x = x - 2 * outward * beyond.clip(min=0)
        kept.append(x)
    path = np.array(kept[WARMUP:])
    return path + jitter * np.mean(p["speed"]) * p["dt"] * random.normal(size=path.shape)
