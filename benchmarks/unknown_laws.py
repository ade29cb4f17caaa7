"""A swarm whose laws are smooth functions of distance, in plain NumPy. It shares no code with torchswarm."""

import numpy as np

PARTICLES, SIZE, DT, SUBSTEPS, REACH, NOISE = 20, 10.0, 0.05, 4, 4.0, 0.4
INTERVAL = DT * SUBSTEPS


def attraction(distance: np.ndarray) -> np.ndarray:
    return 0.5 * (distance - 1.2) * np.exp(-(distance**2) / 5)


def alignment(distance: np.ndarray) -> np.ndarray:
    return 0.25 * np.exp(-((distance - 1.5) ** 2))


def record(
    seed: int,
    frames: int = 8000,
    jitter: float = 0.1,
    substeps: int = SUBSTEPS,
    speed_scatter: float = 0.15,
    particles: int = PARTICLES,
) -> tuple[np.ndarray, np.ndarray]:
    """Unwrapped positions (T, N, 2) in a periodic box, and each particle's speed. `jitter` is a share of a step."""
    random = np.random.default_rng(seed)
    speed = 1 + speed_scatter * random.normal(size=particles)
    place = SIZE * (random.random(particles) + 1j * random.random(particles))
    heading, path = random.uniform(0, 2 * np.pi, particles), []
    for step in range((200 + frames) * substeps):
        offset = place[None] - place[:, None]
        offset -= SIZE * (np.round(offset.real / SIZE) + 1j * np.round(offset.imag / SIZE))
        distance = np.abs(offset)
        toward, along = np.sin(np.angle(offset) - heading[:, None]), np.sin(heading[None] - heading[:, None])
        torque = (attraction(distance) * toward + alignment(distance) * along) * (distance > 0) * (distance < REACH)
        heading = heading + DT * torque.sum(1) + np.sqrt(2 * NOISE * DT) * random.normal(size=particles)
        place = place + DT * speed * np.exp(1j * heading)
        if step % substeps == 0:
            path.append(np.stack([place.real, place.imag], -1))
    return np.array(path[200:]) + jitter * DT * substeps * random.normal(size=(frames, particles, 2)), speed
