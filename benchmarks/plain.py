"""Two models in plain NumPy, written apart from torchswarm, as sources of test recordings."""

import numpy as np


def _offsets(x: np.ndarray, box: float) -> np.ndarray:
    d = x[None] - x[:, None]
    return d - box * (np.round(d.real / box) + 1j * np.round(d.imag / box))


def vicsek(x: np.ndarray, theta: np.ndarray, p: dict, box: float, random: np.random.Generator) -> np.ndarray:
    near = np.abs(_offsets(x, box)) <= p["radius"]
    return np.angle((near * np.exp(1j * theta)).sum(1)) + p["noise"] * random.uniform(-np.pi, np.pi, len(x))


def steering(x: np.ndarray, theta: np.ndarray, p: dict, box: float, random: np.random.Generator) -> np.ndarray:
    d = _offsets(x, box)
    r = np.abs(d) + np.diag(np.full(len(x), np.inf))
    back = np.exp(-1j * theta)[:, None]
    toward, along = (d * back).imag / r, (np.exp(1j * theta)[None] * back).imag
    rate = np.zeros(len(x))
    for name, sines in (("alignment", along), ("attraction", toward), ("repulsion", -toward)):
        near = r <= p[f"{name}_radius"]
        rate += p[name] * (sines * near).sum(1) / np.maximum(near.sum(1), 1)
    return theta + rate * p["dt"] + np.sqrt(2 * p["noise"] * p["dt"]) * random.normal(size=len(x))


def record(p: dict, box: float, particles: int, warmup: int, frames: int, every: int, seed: int) -> np.ndarray:
    """Wrapped positions (frame, individual, xy) after every few steps, with 5% missing."""
    random, turn = np.random.default_rng(seed), {"vicsek": vicsek, "steering": steering}[p["name"]]
    x = box * (random.random(particles) + 1j * random.random(particles))
    theta, kept = random.uniform(-np.pi, np.pi, particles), []
    for step in range(warmup + frames * every):
        theta = turn(x, theta, p, box, random)
        x = x + p["speed"] * p["dt"] * np.exp(1j * theta)
        if step >= warmup and (step - warmup) % every == 0:
            kept.append(np.column_stack([x.real, x.imag]) % box)
    position = np.array(kept)
    position[random.random(position.shape[:2]) < 0.05] = np.nan
    return position
