"""Grégoire, Chaté and Tu 2003: the mean-field appendix, and the law of evaporation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torchswarm.errors import InputError


@dataclass(frozen=True)
class MeanField:
    """The Hamiltonian stand-in for the flock, at `density` ρ and `temperature` kT.

    `attraction` a is the strength of the two-body potential, `core_area` b the area that a particle excludes, and
    `reach_area` s the area in which it aligns. The paper leaves their values open.
    """

    density: float
    temperature: float = 1.0
    attraction: float = 1.0
    core_area: float = math.pi / 2 * 0.2**2
    reach_area: float = math.pi
    speed: float = 1.0

    def __post_init__(self) -> None:
        if not all(0 < value < math.inf for value in vars(self).values()) or self.density * self.core_area >= 1:
            raise InputError(f"all values must be positive, and density × core_area below 1, unlike in {self}.")

    def critical_alignment(self) -> float:
        """The α at which motion sets in (Eq. 11)."""
        return 2 * self.temperature / (self.reach_area * self.speed**2 * self.density)

    def polarization(self, alignment: float) -> float:
        """m = φ/v0, which solves m = I₁(Km)/I₀(Km) with K = 2α/α_c (Eq. 10). It rises as √(α − α_c)."""
        from scipy.optimize import brentq
        from scipy.special import i0e, i1e

        coupling = self._coupling(alignment)
        if coupling <= 2 + 1e-12:
            return 0.0
        return brentq(lambda m: i1e(coupling * m) / i0e(coupling * m) / m - 1, 1e-9, 1.0, xtol=1e-14)

    def free_energy(self, alignment: float, cohesion: float) -> float:
        """F/NkT, without the terms that depend on neither ρ nor φ."""
        from scipy.special import i0e

        coupling, m = self._coupling(alignment), self.polarization(alignment)
        gas = math.log(1 / self.density - self.core_area) + self.attraction * self.density * cohesion / self.temperature
        return -gas - math.log(i0e(coupling * m)) - coupling * m + coupling * m * m / 2

    def gas_limit(self, alignment: float) -> float:
        """β_GL, beyond which the gas is unstable as its pressure falls with density. Without motion, Eq. 12.

        Motion lowers it. If it is negative, no moving gas is stable at this density.
        """
        stiffness = 1 / (1 - self.core_area * self.density) ** 2
        if m := self.polarization(alignment):
            coupling = self._coupling(alignment)
            slope = 1 - 1 / coupling - m * m  # of I₁/I₀, at the solution
            stiffness -= coupling * m * m / (1 - coupling * slope)
        return self.temperature * stiffness / (2 * self.attraction * self.density)

    def phase(self, alignment: float, cohesion: float) -> str:
        """One of gas, liquid, moving_gas and moving_liquid (Fig. 16)."""
        matter = "liquid" if cohesion > self.gas_limit(alignment) else "gas"
        return f"moving_{matter}" if self.polarization(alignment) else matter

    def _coupling(self, alignment: float) -> float:
        return 2 * alignment / self.critical_alignment()


def surface_tension(rate: float, local_density: float) -> float:
    """γ from the rate of evaporation λ = 2π ρ_loc γ.

    A round flock whose edge recedes at γ/R loses 2πR · ρ_loc · γ/R particles in unit time. The paper prints
    this without the 2.
    """
    return rate / (2 * math.pi * local_density)
