"""The report of a fit: the verdict, the parameters, the statistics, the convergence, and the swarms."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchswarm.errors import BlowUpError, InputError
from torchswarm.fit import SwarmFit, TurnFit
from torchswarm.fit.result import Estimates
from torchswarm.reports.page import Section, Table, Verdict, charts, clip_frames, write_page
from torchswarm.simulation import simulate
from torchswarm.start import from_recording
from torchswarm.trajectory import Trajectory


def write_report(
    folder: Path,
    fit: SwarmFit | None,
    turn_fit: TurnFit | None,
    recording: Trajectory | None,
    notes: Sequence[str],
    config: str,
) -> None:
    """`recording` is that of the `turn_fit`. With both fits, the verdict is on the one to statistics."""
    if fit is not None:
        result: Estimates = fit.result
        verdict, sections = _verdict(fit), _of_statistics(fit)
        if turn_fit is not None:
            sections.append(_parameters("The likelihood of turns, as a cross-check", turn_fit.result))
    else:
        assert turn_fit is not None and recording is not None
        result, sections = turn_fit.result, _of_turns(turn_fit, recording)
        caveat = "The likelihood of turns has no test of the match. Compare the two swarms, or fit statistics."
        verdict = Verdict(
            "doubtful" if result.converged else "bad", result.outcome("The likelihood fit"), [*result.messages, caveat]
        )
    sections += [Section("What was read and assumed", " ".join(notes))] * bool(notes)
    write_page(folder, f"A fit of {result.model.name}", verdict, sections, config)


def _verdict(fit: SwarmFit) -> Verdict:
    result, held_out = fit.result, fit.result.held_out
    headline = f"{result.outcome('The fit')} The model is {result.fitted.verdict} for the targets."
    details = [*([f"On held-out frames it is {held_out.verdict}."] if held_out else []), *result.messages]
    sound = not result.messages and (held_out is None or (held_out.matches and not held_out.doubtful))
    return Verdict("bad" if not result.converged else "good" if sound else "doubtful", headline, details)


def _parameters(title: str, result: Estimates) -> Section:
    headers, rows = result.table()
    if len(rows) > 1:
        headers = [*headers, "most correlated with"]
        for k, (row, others) in enumerate(zip(rows, result.correlation, strict=True)):
            other = max(set(range(len(rows))) - {k}, key=[abs(one) for one in others].__getitem__)
            row.append(f"{rows[other][0]}: {others[other]:+.2f}")
    return Section(title, table=Table(headers, rows))


def _of_statistics(fit: SwarmFit) -> list[Section]:
    result, problem = fit.result, fit.problem
    sections = [_parameters("Parameters", result)]
    for title, comparison in (("Statistics", result.fitted), ("Held-out statistics", result.held_out)):
        if comparison is not None:
            rows = [
                [*row, f"{one.sigmas:+.1f}"]
                for row, one in zip(comparison.rows(), comparison.statistics.values(), strict=True)
            ]
            table = Table(("statistic", "observed or target", "simulated", "stderr", "off by, in errors"), rows)
            sections.append(Section(title, f"From a fresh run of the exact model. {comparison.test()}", table))
    points, means = torch.stack(fit.search.points).exp().T.tolist(), torch.stack(fit.search.means).T.tolist()
    aims = [(one.value, one.stderr * one.determined) for one in result.parameters.values()]
    aims += [(one.target, one.stderr) for one in result.fitted.statistics.values()]
    titles = [*(f"parameter {name}" for name in result.parameters), *problem.names]
    panels = {
        title: functools.partial(_draw, values, aim)
        for title, values, aim in zip(titles, points + means, aims, strict=True)
    }
    text = "The line and its band are a parameter's result or a statistic's target, with one standard error."
    sections.append(Section("Convergence", text, figure=charts(panels, "iteration")))
    for (label, condition), outcome in zip(problem.conditions.items(), fit.sample.outcomes, strict=True):
        swarms = {} if condition.observed is None else {"Recorded": condition.observed}
        title = f"The swarms: {label}" if len(problem.conditions) > 1 else "The swarms" if swarms else "The swarm"
        text = "The first segment of the recording, and the fitted model from the same start." * bool(swarms)
        sections.append(Section(title, text, swarms=swarms | {"Simulated": outcome.run}))
    return sections


def _of_turns(fit: TurnFit, recording: Trajectory) -> list[Section]:
    result, model = fit.result, fit.result.model
    aims = {f"parameter/{name}": (one.value, one.stderr * one.determined) for name, one in result.parameters.items()}
    panels = {
        tag.replace("/", " "): functools.partial(_draw, [one[tag] for one in fit.history], aims.get(tag))
        for tag in fit.history[0]
    }
    recorded = recording[0].as_recorded().cut(1, 1 + clip_frames(recording.particles))
    swarms, every = {"Recorded": recorded}, max(1, round(recording.interval / model.dt.item()))
    text = "The recording, and the fitted model from the same start."
    try:
        with torch.no_grad():
            start = from_recording(model, recording[0], [1])
            swarms["Simulated"] = simulate(model, recording.space, start, recorded.frames * every, every)
    except (BlowUpError, InputError) as error:
        text = f"The fitted model could not be run from the recording's start: {error}"
    return [
        _parameters("Parameters", result),
        Section("Turns", "The share of the turns' mean square that the model explains.", Table(*result.scores())),
        Section("Convergence", figure=charts(panels, "iteration")),
        Section("The swarms", text, swarms=swarms),
    ]


def _draw(values: Sequence[float], aim: tuple[float, float] | None, ax: Axes) -> None:
    ax.plot(values, ".-", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if aim is not None:
        ax.axhline(aim[0], color="0.3", linewidth=0.8)
        ax.axhspan(aim[0] - aim[1], aim[0] + aim[1], color="0.88", zorder=0)
