"""`torchswarm fit`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchswarm.cli.console import print_location, print_table, printing_notes
from torchswarm.config.keywords import CommandLine
from torchswarm.fit import FitResult, TurnResult
from torchswarm.store.results import Results
from torchswarm.workflows.fitting import FitWarning, fit_model

HEADERS = {
    "fitted": "statistic",
    "checks": "statistic that was not fitted",
    "ranges": "share of the way to another range",
    "held_out": "held-out statistic",
    "free_run": "statistic of a free run",
}


def run_fit(
    source: str,
    overrides: Sequence[str],
    data: Path | None,
    fps: float | None,
    results: Results,
    read: dict[str, Any] | None = None,
) -> None:
    folder: dict[str, Any] = {"out": results.folder, "overwrite": results.overwrite, "resume": results.resume}
    with printing_notes(), warnings.catch_warnings(action="ignore", category=FitWarning):  # the verdict is printed
        result = fit_model(CommandLine(source, overrides), data, fps=fps, read=read or {}, **folder)
    turns = result.likelihood if isinstance(result, FitResult) else result
    if isinstance(turns, TurnResult):
        print_turns(turns)
    if isinstance(result, FitResult):
        print_result(result)
    print_location(results.folder)


def print_result(result: FitResult) -> None:
    """The statistics come first, so that the answer is what stays on the screen."""
    for name, comparison in result.tests.items():
        print_table((HEADERS[name], "target", "fitted", "stderr"), comparison.rows())
        print(comparison.test())
    print()
    for name, individuals in result.individuals.items():
        print_table(*individuals.table(name))
        print(individuals.test(name))
    for name, law in result.laws.items():
        print_table(*law.table(name))
    if result.forecasts:
        print(result.forecasts.summary())
    _print_estimates("The fit", result)
    print(f"The verdict: {result.verdict}.")


def print_turns(result: TurnResult) -> None:
    _print_estimates("The likelihood fit", result)
    print_table(*result.scores())


def _print_estimates(title: str, result: FitResult | TurnResult) -> None:
    print(result.outcome(title), *result.messages, sep="\n")
    print_table(*result.table())
