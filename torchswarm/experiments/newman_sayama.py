"""Newman and Sayama 2008: how noise and a blind zone break a mill."""

from __future__ import annotations

import itertools
import math

from torchswarm.experiments.paper import Paper, Part, Protocol, Sizes, Steps, Values
from torchswarm.experiments.report import Report, across
from torchswarm.models import NewmanSayama
from torchswarm.observables import CLASSIFIERS, Estimate, boundary, speed, tangential_speeds
from torchswarm.observables.states import tally
from torchswarm.running.jobs import Job, Outcome
from torchswarm.space import Open

METRICS = {"speed": "$V_{abs}$", "halting": "H", "angular_momentum": "M", "absolute_angular_momentum": "$M_{abs}$"}
EXAMPLES = {
    (3.0, 0.0): "mill",
    (6.0, 0.0): "mill",
    (9.0, 0.0): "disordered",
    (0.0, 0.02): "mill",
    (0.0, 0.04): "carousel",
    (0.0, 0.09): "surface_disordered",
}
"""(γ, θ/π), and the paper's state there for N = 500."""


class Sizing(Protocol):
    """Blind angles are in units of π."""

    sizes: Sizes = [200, 300, 400, 500]
    noises: Values = [0, 3, 6, 6.5, 7, 7.5, 8, 9]
    blind_angles: Values = [0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.11, 0.13, 0.16]
    steps: Steps = 20_000

    def job(self, particles: int, noise: float, blind_angle: float, seed: int) -> Job:
        model = NewmanSayama(noise=noise, blind_angle=blind_angle * math.pi)
        return Job(model, Open(), particles, "random", seed, self.steps - 10, 10, 1, {"speed": speed}).classified()


def examples(sizing: Sizing, report: Report) -> Part:
    """Figs. 2 and 3."""
    particles = sizing.sizes[-1]
    found = yield {(at, seed): sizing.job(particles, *at, seed) for at in EXAMPLES for seed in sizing.seeds()}
    pictures, profiles = report.figure("states", 6, size=(3.6, 3.6)), report.figure("tangential_speed", 6)
    for ((noise, angle), expected), picture, profile in zip(EXAMPLES.items(), pictures, profiles, strict=True):
        runs = [found[(noise, angle), seed] for seed in sizing.seeds()]
        place, states = f"γ = {noise:g}" if noise else f"θ = {angle:g}π", [run.state for run in runs]
        title = f"{place}: {states[0].replace('_', ' ')}"
        picture.swarm(runs[0].last, title)
        profile.label("r", "tangential speed", title, ylim=(-2.6, 2.6))
        radius, around = tangential_speeds(runs[0].last)
        profile.cloud(radius[0, -1], around[0, -1], s=6)
        holds = 2 * states.count(expected) > len(states) if 2 * states.count(expected) != len(states) else None
        report.statement(f"The state at {place}, N = {particles}", expected.replace("_", " "), tally(states), holds)


def noise(sizing: Sizing, report: Report) -> Part:
    """Fig. 4, over γ."""
    grid = itertools.product(sizing.sizes, sizing.noises, sizing.seeds())
    found = yield {(n, value, seed): sizing.job(n, value, 0.0, seed) for n, value, seed in grid}
    _draw(sizing, report, "noise", "γ", sizing.noises, found)
    for n, onset in _onsets(sizing, sizing.noises, found, "disordered").items():
        report.number(f"γ at which the mill breaks up, N = {n}", 7, 0.5, onset)
    most = max(run.mean("halting") for run in found.values())
    report.statement("Noise halts no particles", "H ≈ 0", f"H ≤ {most:.3f}", most < 0.05)


def blind_zone(sizing: Sizing, report: Report) -> Part:
    """Fig. 4, over θ."""
    grid = itertools.product(sizing.sizes, sizing.blind_angles, sizing.seeds())
    found = yield {(n, value, seed): sizing.job(n, 0.0, value, seed) for n, value, seed in grid}
    _draw(sizing, report, "blind_zone", "θ / π", sizing.blind_angles, found)
    (panel,) = report.figure("transitions")
    panel.label("N", "θ / π")
    for change, published, beyond in (
        ("the core halts", 0.03, ("carousel", "surface_disordered")),
        ("the rim stops circling", 0.06, ("surface_disordered",)),
    ):
        onsets = _onsets(sizing, sizing.blind_angles, found, *beyond)
        panel.points(onsets, onsets.values(), change)
        report.number(f"θ/π at which {change}, N = 500", published, 0.01, onsets.get(500))
        report.trend(f"θ/π at which {change}, with N", False, {f"N = {n}": one for n, one in onsets.items()})
    panel.points([500, 500], [0.03, 0.06], "paper", color="black", marker="x", linestyle="")


Scan = dict[tuple[int, float, int], Outcome]


def _onsets(sizing: Sizing, values: list[float], found: Scan, *beyond: str) -> dict[int, Estimate]:
    return {
        n: boundary(values, [[found[n, value, seed].state in beyond for value in values] for seed in sizing.seeds()])
        for n in sizing.sizes
    }


def _draw(sizing: Sizing, report: Report, name: str, symbol: str, values: list[float], found: Scan) -> None:
    def runs(n: int, value: float) -> list[Outcome]:
        return [found[n, value, seed] for seed in sizing.seeds()]

    for (metric, label), panel in zip(METRICS.items(), report.figure(name, 4, 4, (3.1, 2.8)), strict=True):
        panel.label(symbol, label, ylim=(-0.05, 1.9 if metric == "speed" else 1.05))
        for n in sizing.sizes:
            panel.points(values, [across(run.mean(metric) for run in runs(n, value)) for value in values], f"N = {n}")
    states = {(value, float(n)): [run.state for run in runs(n, value)] for n in sizing.sizes for value in values}
    (panel,) = report.figure(f"{name}_states", size=(3 + 0.5 * len(values), 2.8))
    panel.label(symbol, "N").diagram(states, CLASSIFIERS["newman_sayama"].states)


PAPER = Paper(
    "Newman and Sayama 2008",
    Sizing,
    {"noises": [k / 2 for k in range(21)], "blind_angles": [k / 100 for k in range(21)], "repeats": 10},
    [examples, noise, blind_zone],
    lambda job: 2.8 * job.particles,
)
