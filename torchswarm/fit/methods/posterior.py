"""The posterior of the free parameters, by the neural posterior estimation of the `sbi` package.

Each parameter is first mapped to a score that is standard normal under its prior, so no draw can leave the prior. A
linear regression then predicts the scores from the statistics (Fearnhead and Prangle 2012). The network learns only how
the true scores scatter about that prediction, which takes far fewer simulations than learning both.
"""

from __future__ import annotations

import contextlib
import importlib.util
import io
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchswarm.errors import InputError, choose, listing
from torchswarm.fit.methods.simulator import Simulator
from torchswarm.fit.parameters import Bounds, FreeParameters
from torchswarm.fit.result import Parameter

KINDS = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": stats.loguniform,
    "normal": stats.norm,
    "lognormal": lambda median, width: stats.lognorm(width, scale=median),
}
ERRORS, WIDEST = 5, 1.5
"""Without a prior or bounds, a parameter lies within so many errors of its fit, and within e to this power of it."""
DRAWS, PREDICTED = 4000, 200
VAGUE = 0.8
"""A posterior that keeps this share of its prior's width says little."""


class Prior(NamedTuple):
    """A key of `KINDS` with its two numbers, cut to the values from `low` to `high`."""

    kind: str
    numbers: Sequence[float]
    low: float = -math.inf
    high: float = math.inf

    def shares(self) -> np.ndarray:
        return KINDS[self.kind](*self.numbers).cdf([self.low, self.high])

    def values_at(self, scores: np.ndarray) -> np.ndarray:
        first, last = self.shares()
        return KINDS[self.kind](*self.numbers).ppf(first + (last - first) * stats.norm.cdf(scores.clip(-5, 5)))

    def __str__(self) -> str:
        return f"{self.kind}({self.numbers[0]:.4g}, {self.numbers[1]:.4g})"


def require_sbi() -> None:
    if importlib.util.find_spec("sbi") is None:
        raise InputError("fit.posterior needs the package sbi. Install it with: pip install '.[posterior]'")


def stated_priors(
    free: FreeParameters, stated: Mapping[str, Mapping[str, Sequence[float]]], bounds: Bounds
) -> dict[str, Prior]:
    """Those that the config gives. Finite bounds without a prior stand for a uniform one."""
    for name in free.places.keys() - set(free.names):
        raise InputError(f"fit.posterior takes single numbers, and {name} is a table or a list. Hold it fixed.")
    uniform = {name: {"uniform": ends} for name, ends in bounds.items() if np.isfinite(ends).all()}
    priors = {}
    for name, one in (uniform | dict(stated)).items():
        choose("free parameter", name, free.places)
        if len(one) != 1:
            raise InputError(f"give one prior for {name}, such as {{uniform: [0, 2]}}.")
        ((kind, numbers),) = one.items()
        choose("kind of prior", kind, KINDS)
        priors[name] = Prior(kind, tuple(numbers), *free.limits_of(name))
        with np.errstate(all="ignore"):
            first, last = priors[name].shares()
        if not last - first > 1e-6:
            raise InputError(
                f"the prior {priors[name]} allows no value of {name}. Give a low and a high end for uniform and "
                "loguniform, or a middle and a width for normal and lognormal."
            )
    return priors


def prior_about(free: FreeParameters, name: str, found: Parameter) -> Prior:
    """One that is flat wherever the fit leaves room."""
    low, high = free.limits_of(name)
    if free.signed[free.names.index(name)]:
        return Prior("uniform", (found.value - ERRORS * found.stderr, found.value + ERRORS * found.stderr), low, high)
    factor = math.exp(min(ERRORS * found.stderr / found.value, WIDEST))
    return Prior("loguniform", (found.value / factor, found.value * factor), low, high)


class Posterior:
    """Trained on so many `simulations` from the `priors`. It serves any recording that the simulator could make."""

    def __init__(self, simulator: Simulator, priors: Mapping[str, Prior], simulations: int, seed: int = 0) -> None:
        require_sbi()
        self.simulator, self.priors, self.seed = simulator, {name: priors[name] for name in simulator.names}, seed
        scores = np.random.default_rng(seed).normal(size=(simulations, len(self.priors)))
        statistics = simulator(self._values(scores)).double().numpy()
        known = np.isfinite(statistics).all(1)
        self.left_out, scores, self._statistics = int((~known).sum()), scores[known], statistics[known]
        if 2 * self.left_out > simulations:
            raise InputError("under these priors, most simulations lack a statistic. Narrow fit.priors.")
        self._regression = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13)))
        # The observed recording is not among those of the regression, so the network's examples must not be either.
        predicted = cross_val_predict(self._regression, self._statistics, scores, cv=10).reshape(scores.shape)
        self._regression.fit(self._statistics, scores)
        self._network = _trained(_tensor(scores - predicted), self._summary(self._statistics, predicted), seed)

    def draws(self, observed: Tensor | None = None, count: int = DRAWS) -> pd.DataFrame:
        """A row for each draw, given the statistics of a recording. By default, those of the real one."""
        return pd.DataFrame(self._values(self._scores(observed, count)), columns=list(self.priors))

    def predictions(self) -> dict[str, Tensor]:
        """Each statistic in new recordings, simulated at draws from the posterior."""
        found = self.simulator(self.draws(count=PREDICTED).to_numpy().copy())
        return dict(zip(self.simulator.statistics, found.T, strict=True))

    def messages(self) -> list[str]:
        observed, messages = self.simulator.observed.numpy(), []
        beyond = (observed < self._statistics.min(0)) | (observed > self._statistics.max(0))
        if beyond.any():
            names = listing(np.array(self.simulator.statistics)[beyond].tolist())
            messages.append(
                f"No simulation from the priors reaches the observed {names}. The posterior is then an extrapolation, "
                "and should not be used. Widen fit.priors, or change the model."
            )
        if vague := np.array(list(self.priors))[self._scores(None, DRAWS).std(0) > VAGUE].tolist():
            messages.append(f"The posterior of {listing(vague)} is nearly as wide as the prior, and depends on it.")
        if self.left_out:
            messages.append(
                f"The posterior leaves out {self.left_out} simulation(s) in which a statistic has no value."
            )
        return messages

    def _scores(self, observed: Tensor | None, count: int) -> np.ndarray:
        statistics = (self.simulator.observed if observed is None else observed).double().numpy()[None]
        predicted = self._regression.predict(statistics).reshape(1, -1)
        with torch.no_grad(), _seeded(self.seed):
            scatter = self._network.sample((count,), condition=self._summary(statistics, predicted))
        return predicted + scatter.reshape(count, -1).double().numpy()

    def _summary(self, statistics: np.ndarray, predicted: np.ndarray) -> Tensor:
        """What the network sees: the statistics if they are few, and else what they say of each parameter."""
        scaled = self._regression[0].transform(statistics)  # sbi takes a small scatter for none, whatever its unit
        return _tensor(scaled if statistics.shape[1] <= predicted.shape[1] + 2 else predicted)

    def _values(self, scores: np.ndarray) -> np.ndarray:
        return np.stack([prior.values_at(one) for prior, one in zip(self.priors.values(), scores.T, strict=True)], 1)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).float()


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """sbi draws from the CPU's global generator, so borrow that. `torch.manual_seed` would seed every GPU's too."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


def _trained(targets: Tensor, summaries: Tensor, seed: int) -> Any:
    """A mixture density network. Left to itself, sbi would print, and write logs into the working folder."""
    from sbi.inference import NPE
    from sbi.neural_nets import MDNConfig
    from sbi.utils.tracking import TensorBoardTracker

    with (
        tempfile.TemporaryDirectory() as folder,
        SummaryWriter(folder) as writer,
        contextlib.redirect_stdout(io.StringIO()),
        _seeded(seed),
    ):
        estimation = NPE(density_estimator=MDNConfig(), tracker=TensorBoardTracker(writer), show_progress_bars=False)
        return estimation.append_simulations(targets, summaries).train(learning_rate=1e-3)
