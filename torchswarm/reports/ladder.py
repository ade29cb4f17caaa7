"""The report of a ladder of models: their ranking, their parameters, and the control."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from torchswarm.display import Table
from torchswarm.fit import Condition
from torchswarm.fit.methods.ladder import CLEAR, FULL, Ladder
from torchswarm.observables import Estimate
from torchswarm.reports.fit import arenas
from torchswarm.reports.page import Section, Verdict, write_page

RANKING = (
    "The misfit is the mean square of the held-out statistics' misses, each in the recording's own error. Less is "
    f"better. The chosen model has the fewest parameters of those within {CLEAR} errors of the best."
)
CONTROL = (
    "Each individual's track was shifted in time against the others, and the full model was fitted again. Individuals "
    "that never met cannot have answered to each other, so every strength should be zero within its error."
)


def write_report(folder: Path, ladder: Ladder, conditions: Mapping[str, Condition], config: str) -> None:
    best = ladder.fits[ladder.chosen]
    tone = "bad" if ladder.false_forces or not best.converged else "doubtful" if best.messages else "good"
    sections = [
        Section("The ranking", RANKING, ladder.table(), ladder.plot(shown=False)),
        Section("The control", CONTROL, ladder.control_table()),
        Section("Parameters", "A dash marks a part that is off.", _parameters(ladder)),
        *arenas(conditions),
        Section("What was read and assumed", " ".join(ladder.notes)),
    ]
    verdict = Verdict(tone, ladder.headline, ladder.messages)  # type: ignore[arg-type]
    write_page(folder, "A ladder of models", verdict, sections, config)


def _parameters(ladder: Ladder) -> Table:
    rows = []
    for name in ladder.fits[FULL].parameters:
        found = [fit.parameters.get(name) for fit in ladder.fits.values()]
        rows.append([name, *(str(Estimate(one.value, one.stderr)) if one else "–" for one in found)])
    return Table(["parameter", *ladder.fits], rows)
