"""How far beyond the range of a law a list of neighbours should reach."""

import math


def best_skin(reach: float, drift: float, search_cost: float) -> float:
    """The skin that makes steps cheapest, if the fastest particle moves by `drift` a step.

    A step costs (reach + skin)²·(1 + search_cost·2·drift/skin), where `search_cost` is that of a search in
    units of one pass over its list. With no skin, it costs reach²·(1 + search_cost).
    """
    c = 2 * search_cost * max(drift, 1e-6 * reach)
    skin = (math.sqrt(c * c + 8 * c * reach) - c) / 4
    return skin if skin > 0 and (reach + skin) ** 2 * (1 + c / skin) < reach**2 * (1 + search_cost) else 0.0
