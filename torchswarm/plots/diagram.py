"""A state diagram on a grid of two parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from matplotlib import patches
from matplotlib.axes import Axes

from torchswarm.plots.axes import new_axes

COLORS = ("#d62728", "#ff9f1c", "#a6d854", "#1b7837", "#1f77b4", "#9ecae1", "#7b3294", "#c9b458")


def state_colors(order: Sequence[str]) -> dict[str, str]:
    return {state: COLORS[k % len(COLORS)] for k, state in enumerate(order)}


def state_diagram(
    states: Mapping[tuple[float, float], Sequence[str]], order: Sequence[str] = (), ax: Axes | None = None
) -> Axes:
    """A square where all runs at (x, y) agree, and else a pie of their states. Values are evenly spaced on the axes.

    `order` fixes the colours. A state that is not in it is grey, unless it is empty.
    """
    ax = ax or new_axes(6.5, 4)
    seen = list(dict.fromkeys(state for found in states.values() for state in found))
    colors = dict.fromkeys(seen, "0.75") | state_colors(order or seen)
    xs, ys = (sorted({point[axis] for point in states}) for axis in range(2))
    for (x, y), found in states.items():
        center, counts, angle = (xs.index(x), ys.index(y)), Counter(found), 90.0
        for state in (state for state in colors if state in counts):
            sweep = 360 * counts[state] / len(found)
            if len(counts) == 1:
                ax.add_patch(patches.Rectangle((center[0] - 0.27, center[1] - 0.27), 0.54, 0.54, color=colors[state]))
            else:
                ax.add_patch(patches.Wedge(center, 0.36, angle, angle + sweep, fc=colors[state], ec="white", lw=0.5))
            angle += sweep
    ax.set(aspect="equal", xlim=(-0.6, len(xs) - 0.4), ylim=(-0.6, len(ys) - 0.4))
    ax.set_xticks(range(len(xs)), [f"{x:.3g}" for x in xs], fontsize=8)
    ax.set_yticks(range(len(ys)), [f"{y:.3g}" for y in ys], fontsize=8)
    shown = [state for state in dict.fromkeys([*order, *seen]) if state in seen]
    handles = [patches.Patch(color=colors[state], label=state.replace("_", " ")) for state in shown]
    for text in ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False).get_texts():
        text.set_parse_math(False)
    return ax
