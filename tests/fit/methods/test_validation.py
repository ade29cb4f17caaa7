"""The benchmarks of fits through a camera, as tests. Each says in its docstring when it fails."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.validate
@pytest.mark.parametrize("script", ["cameras.py", "short_recordings.py"])
def test_fits_hold_at_full_size(script):
    assert subprocess.run([sys.executable, Path(__file__).parents[3] / "benchmarks" / script]).returncode == 0
