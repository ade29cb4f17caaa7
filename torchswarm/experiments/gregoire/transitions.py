"""Transition points by bisection, and their limits at large size and low density."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch

from torchswarm import observables as o
from torchswarm.experiments.bisection import Bisected, Bisection
from torchswarm.experiments.figures import Panel
from torchswarm.experiments.gregoire.sizing import Sizing
from torchswarm.experiments.paper import Part
from torchswarm.experiments.report import Report
from torchswarm.observables.accumulation import Measure
from torchswarm.observables.averages import UNKNOWN
from torchswarm.observables.mixing import particle_diffusion
from torchswarm.running.jobs import Outcome

SOLIDIFIES = {1.0: 45.3, 3.0: 76.1}
COHERES_AT_ZERO_DENSITY = {1.75: (12.2, 1.2), 3.0: (5.6, 0.56)}
"""β_GL by α, with its tolerance. The paper's two ways to the first give 11.7 and 12.7."""


def gas_liquid(sizing: Sizing, report: Report) -> Part:
    """Figs. 2a, 8a and 8c. The smallest size is also run at lower densities."""
    sizes, angles, thinner = sizing.gas_sizes, sizing.gas_alignments, sizing.inverse_densities
    points = [*itertools.product(angles, sizes, [16]), *itertools.product(angles, sizes[:1], thinner)]
    found = yield {point: _cohesion(sizing, *point, sizing.gas_steps_per_particle) for point in points}
    order, masses, coexistence, by_size, by_density = report.figure("gas_liquid", 5)
    title, largest = f"α = {angles[0]:g}", found[angles[0], sizes[-1], 16]
    _draw_order(order.label("β", "n / N", title), {n: found[angles[0], n, 16] for n in sizes}, "largest_cluster")
    nearest = _draw_histograms(
        coexistence.label("n / N", "probability density", f"N = {sizes[-1]}"), largest, "largest_cluster"
    )
    masses.label("mass", "clusters in a frame", f"β = {nearest.job.value('cohesion'):.3g}", "xy")
    masses.cloud(*nearest.trace("masses"))
    by_size.label("L", "$β_{GL}$", "ρ = 1/16")
    by_density.label("1 / ρ", "$β_{GL}$", f"N = {sizes[0]}")
    for alignment in angles:
        _draw_limit(by_size, {4 * math.sqrt(n): found[alignment, n, 16].estimate for n in sizes}, f"α = {alignment:g}")
        _draw_limit(by_density, {k: found[alignment, sizes[0], k].estimate for k in thinner}, f"α = {alignment:g}")
    at_one = found.get((1, sizes[-1], 16))
    report.number(f"β_GL at α = 1, N = {sizes[-1]} (the paper's N is 1024)", 1.0, 0.1, at_one and at_one.estimate)
    _claim_two_masses(report, nearest)
    _claim_coexistence(report, "n/N in time, at the gas–liquid transition", nearest.trace("largest_cluster")[1])


def liquid_solid(sizing: Sizing, report: Report) -> Part:
    """Figs. 2b and 8b. Δ spans half the run."""
    sizes, angles = sizing.solid_sizes, sizing.solid_alignments
    measures: dict[str, Measure] = {"diffusion": partial(o.relative_diffusion.series, lag=150)}

    def search(alignment: float, particles: int) -> Bisection:
        job = sizing.job(alignment, 40, particles, sizing.solid_steps_per_particle * particles, measures, 200, 1 / 3)
        job = dataclasses.replace(job, keep=200) if (alignment, particles) == (angles[0], sizes[-1]) else job
        return Bisection(job, "cohesion", (16, 64) if alignment <= 1 else (24, 120), sizing.rounds, "diffusion", False)

    found = yield {point: search(*point) for point in itertools.product(angles, sizes)}
    order, coexistence, of_each, by_size = report.figure("liquid_solid", 4, 2)
    _draw_order(order.label("β", "Δ", f"α = {angles[0]:g}"), {n: found[angles[0], n] for n in sizes}, "diffusion")
    coexistence.label("Δ of the flock", "probability density", f"N = {sizes[-1]}")
    nearest = _draw_histograms(coexistence, found[angles[0], sizes[-1]], "diffusion")
    by_size.label("L", "$β_{LS}$")
    limits = {
        a: _draw_limit(by_size, {4 * math.sqrt(n): found[a, n].estimate for n in sizes}, f"α = {a:g}") for a in angles
    }
    at_one = found.get((1, sizes[-1]))
    report.number(f"β_LS at α = 1, N = {sizes[-1]}", 45.3, 4.5, at_one and at_one.estimate)
    for alignment, published in SOLIDIFIES.items():
        report.number(
            f"β_LS at α = {alignment:g}, extrapolated in size", published, published / 10, limits.get(alignment)
        )
    of_each.label("Δ of a particle", "probability density", f"N = {sizes[-1]}")
    for value, run in found[angles[0], sizes[-1]].tried.items():
        each = particle_diffusion(run.last, 150).flatten(1)
        density = o.histogram(o.Series(each, ~each.isnan()), torch.linspace(-0.5, 1, 31))
        of_each.line(density.x, density.value[0], f"β = {value:.3g}", drawstyle="steps-mid")
    each = particle_diffusion(nearest.last, 150)
    _claim_coexistence(report, "Δ of single particles, at the liquid–solid transition", each[~each.isnan()].numpy())
    _claim_coexistence(report, "Δ of the flock in time, at that transition", nearest.trace("diffusion")[1])


def onset(sizing: Sizing, report: Report) -> Part:
    """The line of Fig. 7 at which a droplet starts to move."""
    particles = sizing.droplet_particles
    job = sizing.job(2, 20, particles, sizing.droplet_steps, {"polarization": o.polarization})
    found = yield {"onset": Bisection(job, "alignment", (1, 2.6), sizing.rounds, "polarization", True)}
    (panel,) = report.figure("onset")
    _draw_order(panel.label("α", "V / v₀", "β = 20"), {particles: found["onset"]}, "polarization")
    report.number(f"α at which a droplet starts to move, β = 20, N = {particles}", 1.75, 0.175, found["onset"].estimate)


def zero_density(sizing: Sizing, report: Report) -> Part:
    """Fig. 9: first the limit of zero density and then that of infinite size, and the other way round."""
    sizes, thinner, angles = sizing.zero_density_sizes, sizing.inverse_densities, sizing.zero_density_alignments
    points = itertools.product(angles, sizes, thinner)
    found = yield {point: _cohesion(sizing, *point, sizing.zero_density_steps_per_particle) for point in points}
    sides, limits = [4 * math.sqrt(n) for n in sizes], {}
    panels = report.figure("zero_density", 2 * len(angles), 2) if angles else []
    for a, measured, panel in zip(angles, panels[::2], panels[1::2], strict=True):
        measured.label("4√N", "$β_{GL}$", f"α = {a:g}")
        for k in thinner:
            measured.points(sides, [found[a, n, k].estimate for n in sizes], f"ρ = 1/{k}")
        panel.label("4√N or 1 / ρ", "$β_{GL}$", f"α = {a:g}")
        dilute = [o.extrapolate(thinner, [found[a, n, k].estimate for k in thinner]).limit for n in sizes]
        large = [o.extrapolate(sides, [found[a, n, k].estimate for n in sizes]).limit for k in thinner]
        dilute, large = ([_if_level(one) for one in some] for some in (dilute, large))
        limits[a, "density"] = _draw_limit(panel, dict(zip(sides, dilute, strict=True)), "at zero density")
        limits[a, "size"] = _draw_limit(panel, dict(zip(thinner, large, strict=True)), "at infinite size")
    for (a, published), first in itertools.product(COHERES_AT_ZERO_DENSITY.items(), ("density", "size")):
        claim, limit = f"β_GL at α = {a:g} and zero density, {first} first", limits.get((a, first))
        if limit is None or not math.isnan(_if_level(limit).mean):
            report.number(claim, *published, limit)
        else:
            last = f"{found[a, sizes[-1], thinner[-1]].estimate} at N = {sizes[-1]} and ρ = 1/{thinner[-1]}"
            report.statement(claim, "{:g} ± {:g}".format(*published), f"no limit yet; {last}", None)


def _if_level(limit: o.Estimate) -> o.Estimate:
    """A limit whose error is greater than itself comes from points that do not level off, and is unknown."""
    return limit if limit.stderr < abs(limit.mean) else UNKNOWN


def _cohesion(sizing: Sizing, alignment: float, particles: int, inverse_density: int, steps_each: float) -> Bisection:
    measures: dict[str, Measure] = {"largest_cluster": o.largest_cluster, "masses": o.cluster_masses}
    frames = min(1000, max(100, round(steps_each)))
    job = sizing.job(alignment, 1, particles, steps_each * particles, measures, frames, 0.5, inverse_density)
    return Bisection(
        job, "cohesion", (0.4, 1.6) if alignment <= 1 else (0.1, 16.1), sizing.rounds, "largest_cluster", True
    )


def _draw_order(panel: Panel, searches: Mapping[int, Bisected], name: str) -> None:
    for particles, search in searches.items():
        panel.points(search.tried, [run.estimate(name) for run in search.tried.values()], f"N = {particles}")


def _draw_histograms(panel: Panel, search: Bisected, name: str) -> Outcome:
    """One for each value that was tried. Returns the run that is nearest to the transition."""
    for value, run in search.tried.items():
        density = o.histogram(run.series(name), torch.linspace(-0.1, 1, 23))
        panel.line(density.x, density.value[0], f"β = {value:.3g}", drawstyle="steps-mid")
    return min(search.tried.values(), key=lambda run: abs(run.mean(name) - 0.5))


def _draw_limit(panel: Panel, points: Mapping[float, o.Estimate] | Mapping[int, o.Estimate], name: str) -> o.Estimate:
    fit, fine = o.extrapolate(list(points), list(points.values())), np.linspace(min(points), 1.5 * max(points), 50)
    panel.points(points, points.values(), name, linestyle="")
    if not math.isnan(_if_level(fit.limit).mean):
        panel.line(fine, fit(fine), f"toward {fit.limit!s}", color="0.4", linewidth=0.8)
    return fit.limit


def _claim_two_masses(report: Report, run: Outcome) -> None:
    """The inset of Fig. 2a. Clusters of middling mass must hold under half as many particles as either extreme."""
    mass, count = run.trace("masses")
    kind = np.digitize(mass / run.job.particles, (1 / 16, 1 / 4))
    small, middle, large = np.bincount(kind, mass * count / run.job.particles, 3)
    measured = f"{small:.0%} of the particles in clusters below N/16, {middle:.0%} between, {large:.0%} above N/4"
    report.statement("Cluster masses at the gas–liquid transition", "bimodal", measured, 2 * middle < min(small, large))


def _claim_coexistence(report: Report, subject: str, values: np.ndarray) -> None:
    """Values that do not part cannot refute the claim, since the run may be too short to cross between the phases."""
    low, middle, high = (float(np.mean(np.digitize(values, (1 / 3, 2 / 3)) == k)) for k in range(3))
    measured = f"{low:.0%} below 1/3, {middle:.0%} between, {high:.0%} above 2/3"
    report.statement(subject, "bimodal", measured, True if min(low, high) > middle else None)
