"""`torchswarm check`."""

from collections.abc import Sequence

from torchswarm.cli.console import print_table
from torchswarm.config import load_config
from torchswarm.errors import printable
from torchswarm.workflows.checking import examine

MOST_PARTICLES = 48


def run_check(source: str, overrides: Sequence[str], skip: Sequence[str]) -> int:
    """Returns the exit status: 1 if a check failed."""
    config = load_config(source, overrides)
    findings = examine(config.build_model(), config.space.build(), min(config.particles, MOST_PARTICLES), skip)
    rows = [(one.check, "passed" if one.passed else "FAILED", printable(one.detail)) for one in findings]
    print_table(("check", "result", "detail"), rows, names=3)
    return int(not all(one.passed for one in findings))
