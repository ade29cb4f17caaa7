"""Fish in a round tank and a faulty camera, in plain NumPy. Nothing here comes from torchswarm.

Positions are complex numbers of the shape (frame, fish), and NaN where a fish is not seen.
"""

import numpy as np
import plain
from scipy.ndimage import uniform_filter1d

RADIUS = 8.0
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
STEP = TRUTH["speed"] * TRUTH["dt"]
WARMUP = 1000


def swim(p: dict, fish: int, steps: int, random: np.random.Generator, speed_scatter: float = 0.0) -> np.ndarray:
    """Each fish's speed is log-normal, with this relative scatter and a memory of one unit of time."""
    x = 0.5 * RADIUS * np.sqrt(random.random(fish)) * np.exp(2j * np.pi * random.random(fish))
    theta, mood = random.uniform(-np.pi, np.pi, fish), random.normal(size=fish)
    memory, width = np.exp(-p["dt"]), np.sqrt(np.log1p(speed_scatter**2))
    kept = []
    for _ in range(WARMUP + steps):
        near_wall = np.abs(x) >= RADIUS - p["wall_range"]
        from_wall = p["wall_avoidance"] * near_wall * np.sin(np.angle(-x) - theta)
        theta = plain.steering(x, theta, p, 100 * RADIUS, random) + from_wall * p["dt"]
        mood = memory * mood + np.sqrt(1 - memory**2) * random.normal(size=fish)
        x = x + p["speed"] * np.exp(width * mood - width**2 / 2) * p["dt"] * np.exp(1j * theta)
        x, theta = _bounced(x, theta)
        kept.append(x)
    return np.array(kept[WARMUP:])


def roam(p: dict, fish: int, frames: int, random: np.random.Generator, substeps: int = 3) -> np.ndarray:
    """Fish that turn with inertia, less so when they are fast, and speed up to catch those ahead. By Euler's method."""
    x = 0.5 * RADIUS * np.sqrt(random.random(fish)) * np.exp(2j * np.pi * random.random(fish))
    theta, rate, pace = random.uniform(-np.pi, np.pi, fish), np.zeros(fish), np.zeros(fish)
    dt, kept = p["dt"] / substeps, []
    for step in range((WARMUP + frames) * substeps):
        torque = plain.steering(x, theta, p | {"dt": 1.0, "noise": 0.0}, 100 * RADIUS, random) - theta
        torque += p["wall_avoidance"] * (np.abs(x) >= RADIUS - p["wall_range"]) * np.sin(np.angle(-x) - theta)
        kick = np.sqrt(2 * p["noise"] * np.exp(p["noise_exponent"] * pace) * dt) * random.normal(size=fish)
        rate += ((torque - rate) * dt + kick) / p["turn_memory"]
        offset = x[None] - x[:, None]
        near = (np.abs(offset) <= p["attraction_radius"]) & (offset != 0)
        ahead = (np.cos(np.angle(offset) - theta[:, None]) * near).sum(1) / np.maximum(near.sum(1), 1)
        pace += (p["catch_up"] * ahead - pace) * dt / p["speed_memory"]
        pace += p["speed_scatter"] * np.sqrt(2 * dt / p["speed_memory"]) * random.normal(size=fish)
        theta = theta + rate * dt
        x, theta = _bounced(x + p["speed"] * np.exp(pace - p["speed_scatter"] ** 2 / 2 + 1j * theta) * dt, theta)
        if step % substeps == 0:
            kept.append(x)
    return np.array(kept[WARMUP:])


def _bounced(x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    outside = np.abs(x) > RADIUS
    mirrored = x * (2 * RADIUS / np.abs(x) - 1)
    return np.where(outside, mirrored, x), np.where(outside, 2 * np.angle(x) + np.pi - theta, theta)


def pixels(x: np.ndarray, per_step: float) -> np.ndarray:
    return np.round(x * per_step / STEP) * STEP / per_step


def jitter(x: np.ndarray, steps: float, random: np.random.Generator) -> np.ndarray:
    return x + steps * STEP * (random.normal(size=x.shape) + 1j * random.normal(size=x.shape))


def smooth(x: np.ndarray, frames: int) -> np.ndarray:
    """A moving mean, as a tracker takes it."""
    return uniform_filter1d(x, frames, axis=0)[frames:-frames]


def gaps(x: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """Gaps of one to five frames."""
    x = x.copy()
    for frame, fish in np.argwhere(random.random(x.shape) < share / 3):
        x[frame : frame + random.integers(1, 6), fish] = np.nan
    return x


def swaps(x: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """At random moments, a fish and its nearest neighbour exchange their labels for good."""
    x = x.copy()
    for frame in np.sort(random.choice(np.arange(5, len(x) - 5), count, replace=False)):
        one = random.integers(x.shape[1])
        other = np.argsort(np.abs(x[frame] - x[frame, one]))[1]
        x[frame:, [one, other]] = x[frame:, [other, one]]
    return x


def breaks(x: np.ndarray, frames: int, random: np.random.Generator) -> np.ndarray:
    """Each fish is lost for three frames every so many, and comes back under a new label."""
    tracks = []
    for path in x.T:
        label = (np.arange(len(path)) + random.integers(frames)) // frames
        for one in np.unique(label):
            seen = np.flatnonzero(label == one)[3:]
            if len(seen):
                tracks.append(np.full(len(path), np.nan, complex))
                tracks[-1][seen] = path[seen]
    return np.array(tracks).T


def as_array(x: np.ndarray) -> np.ndarray:
    """(frame, fish, xy), as a tracker saves it."""
    return np.where(np.isnan(x)[..., None], np.nan, np.stack([x.real, x.imag], -1))
