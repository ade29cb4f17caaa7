"""One step of one particle in 3D, in plain NumPy from each model's equations. SciPy does the rotations.

`p` holds the parameters, and `s` the swarm's `x`, `u`, `speed`, `spin` and `box`. `draws` gives the particle's uniform
numbers in order. Each function returns the displacement and the new heading.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation


def unit(v):
    return v / np.linalg.norm(v)


def angle(a, b):
    return math.atan2(np.linalg.norm(np.cross(a, b)), a @ b)


def rotated(u, turn):
    return Rotation.from_rotvec(turn).apply(u)


def shortest_turn(a, b):
    return unit(np.cross(a, b)) * angle(a, b) if angle(a, b) > 1e-12 else np.zeros(3)


def others(p, s, i, blind=True):
    """Each seen neighbour's index, distance and direction."""
    for j in range(len(s.x)):
        d = s.x[j] - s.x[i]
        d = d if s.box is None else d - s.box * np.round(d / s.box)
        if j != i and not (blind and angle(-s.u[i], d) < p.blind_angle / 2):
            yield j, np.linalg.norm(d), unit(d)


def neighbors(p, s, i):
    found = sorted(others(p, s, i), key=lambda one: one[1])
    return found[: p.neighbor_count] if p.neighbors == "nearest" else [one for one in found if one[1] <= p.radius]


def gaussians(draws, count):
    values = []
    while len(values) < count:
        length, phase = math.sqrt(-2 * math.log(next(draws))), math.tau * (next(draws) - 0.5)
        values += [length * math.cos(phase), length * math.sin(phase)]
    return np.array(values[:count])


def on_sphere(draws):
    phase, z = math.tau * (next(draws) - 0.5), 2 * next(draws) - 1
    return np.array([math.sqrt(1 - z * z) * math.cos(phase), math.sqrt(1 - z * z) * math.sin(phase), z])


def diffusive_turn(u, rate, dt, normal):
    variance = 2 * rate * dt
    return np.cross(u, normal) * math.sqrt(variance / (1 + variance / 6 + 7 * variance**2 / 180))


def vicsek(p, s, i, draws):
    u, near = s.u[i], [j for j, *_ in neighbors(p, s, i)]
    wanted = u + s.u[near].sum(0)
    if p.noise_kind == "vectorial":
        new = unit(wanted + (len(near) + 1) * p.noise * on_sphere(draws))
    else:
        off = math.acos(1 - 2 * p.noise * next(draws))
        new = rotated(rotated(u, unit(np.cross(u, on_sphere(draws))) * off), shortest_turn(u, wanted))
        assert math.isclose(angle(new, wanted), off, abs_tol=1e-9)
    return p.speed * p.dt * new, new


def steering(p, s, i, draws):
    u, torque = s.u[i], np.zeros(3)
    for strength, radius, along in (
        (p.alignment, p.alignment_radius, True),
        (p.attraction, p.attraction_radius, False),
        (-p.repulsion, p.repulsion_radius, False),
    ):
        cues = [np.cross(u, s.u[j] if along else e) for j, r, e in others(p, s, i) if r <= radius]
        torque += strength * np.mean(cues, 0) if cues else 0
    if s.radius - np.linalg.norm(s.center - s.x[i]) <= p.wall_range:
        torque += p.wall_avoidance * np.cross(u, unit(s.center - s.x[i]))
    new = rotated(u, torque * p.dt + diffusive_turn(u, p.noise, p.dt, gaussians(draws, 3)))
    return p.speed * p.dt * new, new


def couzin(p, s, i, draws):
    u = s.u[i]
    crowding = [-e for _, r, e in others(p, s, i, blind=False) if r <= p.repulsion_radius]
    orienting = [s.u[j] for j, r, _ in others(p, s, i) if r <= p.orientation_radius]
    attracting = [e for _, r, e in others(p, s, i) if p.orientation_radius < r <= p.attraction_radius]
    wanted = np.sum(crowding or [*orienting, *[u] * bool(orienting), *attracting] or [u], 0)
    wanted = rotated(rotated(u, p.noise * np.cross(u, gaussians(draws, 3))), shortest_turn(u, wanted))
    new = rotated(u, unit(np.cross(u, wanted)) * min(angle(u, wanted), p.turning_rate * p.dt))
    return p.speed * p.dt * new, new


def cucker_smale(p, s, i, draws):
    v = s.u * s.speed[:, None]
    pull = sum((v[j] - v[i]) / (1 + (r / p.length) ** 2) ** p.decay for j, r, _ in others(p, s, i))
    new = v[i] + p.coupling / len(v) * pull * p.dt + math.sqrt(2 * p.noise * p.dt) * gaussians(draws, 3)
    return new * p.dt, unit(new)


def newman_sayama(p, s, i, draws):
    v, force = s.u[i] * s.speed[i], p.noise * on_sphere(draws)
    for _, r, e in others(p, s, i):
        force += e * p.attraction / p.attraction_range * math.exp(-r / p.attraction_range)
        force -= e * p.repulsion / p.repulsion_range * math.exp(-r / p.repulsion_range)
    new = v + ((p.propulsion - p.friction * v @ v) * v + force) * p.dt / p.mass
    return new * p.dt, unit(new)


def shea_stark(p, s, i, draws):
    u, force, torque, normal = s.u[i], np.zeros(3), np.zeros(3), gaussians(draws, 6)
    for j, r, e in others(p, s, i):
        force -= e * 24 * p.epsilon * (2 * r**-13 - r**-7) * (r < 2 ** (1 / 6))
        torque += p.torque * (np.cross(u, s.u[j]) + p.cohesion_ratio * np.cross(u, e)) * (r <= p.radius)
    step = (p.peclet * u + force) / 3 * p.dt + math.sqrt(2 * p.dt / 3) * normal[:3]
    return step, rotated(u, torque * p.dt + diffusive_turn(u, 1, p.dt, normal[3:]))


def inertial_spin(p, s, i, draws):
    u = s.u[i]
    torque = p.coupling * sum(np.cross(u, s.u[j]) for j, *_ in neighbors(p, s, i)) - p.friction * s.spin[i] / p.inertia
    spin = s.spin[i] + torque * p.dt + math.sqrt(2 * p.friction * p.noise * p.dt) * np.cross(u, gaussians(draws, 3))
    new = rotated(u, spin * p.dt / p.inertia)
    return p.speed * p.dt * new, new
