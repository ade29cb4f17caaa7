"""How small a difference in a statistic is of no interest."""


def tolerance(name: str, target: float) -> float:
    """A misfit that is too small to matter, however long the recording. It counts as one more standard error."""
    kind = name.partition("@")[0]
    if kind == "heading_correlation":
        return 0.02 * (1 - target) + 1e-6
    if kind in ("speed_variation", "turn_correlation"):
        return 0.02
    without_unit = ("polarization", "local_alignment", "nematic_order", "angular_momentum", "signed_spin", "spin")
    if kind in (*without_unit, "neighbor_ahead", "wall_alignment"):
        return 0.005
    return 0.01 * abs(target) or 1e-9
