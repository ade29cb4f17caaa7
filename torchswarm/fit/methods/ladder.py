"""Which parts of `animal` a recording supports: the models of the ladder, their ranking, and the control."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchswarm.display import Table, error_text, notebook_view
from torchswarm.errors import BlowUpError, listing
from torchswarm.fit.methods.matching import SwarmFit
from torchswarm.fit.recipes.parts import PARTS
from torchswarm.fit.result import FitResult
from torchswarm.fit.targets.recorded import Recorded
from torchswarm.fit.targets.tolerance import tolerance
from torchswarm.fit.verdict.prediction import Predictor
from torchswarm.models.animal import SOCIAL_SPEEDS
from torchswarm.observables import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEPS = {
    "no interaction": ("motion", "walls"),
    "steering": ("alignment", "attraction", "repulsion"),
    "with speeds": ("speeds", "bursts", "pauses"),
    "with inertia": ("inertia",),
    "with walls and bias": ("wall following", "wall speeds", "bias", "taxis"),
    "full": ("bearing", "social speeds"),
}
"""Each rung adds these parts to those before it."""
FULL, ALONE = "full", "full, with no interaction"
SOCIAL = tuple(name for part in (*STEPS["steering"], *STEPS[FULL]) for name in PARTS[part])
STRENGTHS = ("alignment", "attraction", "repulsion", *SOCIAL_SPEEDS)
CLEAR = 3
"""A difference counts if it is so many errors."""


def rungs(free: Sequence[str]) -> dict[str, list[str]]:
    """The free parameters of each model. A rung that adds nothing is left out."""
    found: dict[str, list[str]] = {}
    allowed: set[str] = set()
    for label, parts in STEPS.items():
        allowed |= {name for part in parts for name in PARTS[part]}
        names = [name for name in free if name in allowed]
        if names and names != list(free) and names not in found.values():
            found[label] = names
    found[FULL] = list(free)
    alone = [name for name in free if name not in (*SOCIAL, "falloff", "blind_angle")]
    return found | ({ALONE: alone} if alone and alone not in found.values() else {})


class Score(NamedTuple):
    """`misfit` is the mean square of the held-out statistics' misses, in errors. It is so far `behind` the best."""

    misfit: float
    behind: float
    stderr: float


def predicted(fit: SwarmFit, held_out: Mapping[str, Recorded]) -> Tensor:
    """The held-out statistics of a model at its fitted values. They are infinite if it blows up.

    A verdict draws the parameters from their errors. Its means would count a loose parameter as a miss.
    """
    certain = fit.answer.new_zeros(len(fit.answer), len(fit.answer))
    try:
        comparison = Predictor(fit.problem, fit.answer, certain, noiseless=False).compare("held_out", held_out)
    except BlowUpError:
        return fit.answer.new_tensor([math.inf])
    return fit.answer.new_tensor([one.fitted for one in comparison.statistics.values()])


def ranked(predictions: Mapping[str, Tensor], held_out: Sequence[Recorded]) -> dict[str, Score]:
    """Best first. All models are judged by the same statistics, in the recording's own errors.

    The difference of two misfits is linear in the recorded statistics, so its error follows from their covariance.
    Blocks of a short recording understate that, so it is scaled up until the best model misses by one error.
    """
    target = torch.cat([one.target for one in held_out])
    covariance = torch.block_diag(*(one.own_covariance.matrix for one in held_out))
    names = [name for one in held_out for name in one.statistics]
    slight = target.new_tensor([*map(tolerance, names, target.tolist())])
    covariance = covariance + slight.square().diag()
    misses = {label: (one - target).nan_to_num(math.inf, math.inf) for label, one in predictions.items()}
    misfits = {label: (miss.square() / covariance.diagonal()).mean().item() for label, miss in misses.items()}
    order = sorted(misfits, key=misfits.__getitem__)
    best, scores = order[0], {}
    for label in order:
        slope = 2 * (misses[label] - misses[best]) / covariance.diagonal() / len(target)
        variance = slope @ covariance @ slope * max(1.0, misfits[best])
        scores[label] = Score(misfits[label], misfits[label] - misfits[best], variance.sqrt().item())
    return scores


@dataclass(frozen=True, repr=False)
class Ladder:
    """What `ts.fit_ladder` found.

    | field   | meaning                                                                                     |
    |---------|---------------------------------------------------------------------------------------------|
    | fits    | the `FitResult` of each model                                                               |
    | scores  | each model's `Score` on the held-out frames, best first                                     |
    | control | the full model, fitted after each individual was shifted in time against the others         |
    | notes   | what was read from the recording, and what was assumed                                      |
    """

    fits: dict[str, FitResult]
    scores: dict[str, Score]
    control: FitResult
    notes: list[str] = field(default_factory=list)

    @property
    def chosen(self) -> str:
        """The model with the fewest free parameters that is not clearly behind the best."""
        close = [label for label, one in self.scores.items() if one.behind <= CLEAR * one.stderr]
        return min(close or self.scores, key=lambda label: len(self.fits[label].parameters))

    @property
    def false_forces(self) -> list[str]:
        """The social strengths that the control finds, although there can be none."""
        found = {name: one for name, one in self.control.parameters.items() if name in STRENGTHS}
        return [name for name, one in found.items() if abs(one.value) > CLEAR * one.stderr]

    @property
    def headline(self) -> str:
        return f"The recording supports the model “{self.chosen}”, which is {self.fits[self.chosen].verdict} for it."

    @property
    def messages(self) -> list[str]:
        control = "The control, with the individuals shifted in time, finds no social force."
        if self.false_forces:
            control = (
                f"The control finds {listing(self.false_forces)} between individuals that were shifted in time. So "
                "something that they share, such as a favoured place, passes for a social force. Do not trust those."
            )
        return [control, *self.fits[self.chosen].messages]

    def table(self) -> Table:
        rows = [
            [label, self.fits[label].verdict, len(self.fits[label].parameters), *one[:2], error_text(one.stderr)]
            for label, one in self.scores.items()
        ]
        return Table(["model", "verdict", "parameters", "held-out misfit", "behind the best", "stderr"], rows, 2)

    def control_table(self) -> Table:
        rows = []
        for name in (name for name in STRENGTHS if name in self.control.parameters):
            both = self.fits[FULL].parameters[name], self.control.parameters[name]
            rows.append([name, *(str(Estimate(one.value, one.stderr)) for one in both)])
        return Table(["social strength", "in the recording", "in the control"], rows)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each model, best first."""
        frame = pd.DataFrame(list(self.scores.values()), pd.Index(list(self.scores), name="model"))
        fits = [self.fits[label] for label in self.scores]
        counts, verdicts = [len(one.parameters) for one in fits], [one.verdict for one in fits]
        return frame.assign(parameters=counts, verdict=verdicts, chosen=frame.index == self.chosen)

    def plot(self, shown: bool = True) -> Figure:
        """Draw how far each model is behind the best."""
        from torchswarm.plots.inference import ranking_figure

        behind = {label: Estimate(one.behind, one.stderr) for label, one in self.scores.items()}
        return ranking_figure(behind, self.chosen, shown)

    def describe(self) -> dict[str, Any]:
        """The content of ladder.json."""
        models = {label: one._asdict() | {"fit": self.fits[label].describe()} for label, one in self.scores.items()}
        control = {"false_forces": self.false_forces, "fit": self.control.describe()}
        return {
            "chosen": self.chosen,
            "messages": self.messages,
            "notes": self.notes,
            "models": models,
            "control": control,
        }

    def __repr__(self) -> str:
        lines = [f"  {label}: {Estimate(*one[1:])} behind the best" for label, one in self.scores.items()]
        return "\n".join([self.headline, *lines, self.messages[0]])

    def _repr_html_(self) -> str:
        return notebook_view(self.headline, self.table(), self.control_table(), *self.messages, *self.notes)
