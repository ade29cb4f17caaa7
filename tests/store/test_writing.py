"""Text files as Windows would write them."""

import _pyio
import io
import os

import pandas as pd
import pytest

import torchswarm as ts
from torchswarm.store import writing

FLOCK = {"particles": 20, "space": ts.Periodic(4), "steps": 10, "warmup_steps": 0, "replicas": 2}


@pytest.fixture
def windows(monkeypatch):
    """Python's own `io` in pure Python ends a line in `os.linesep`, as pandas does."""
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.setattr(io, "open", _pyio.open)


def test_a_table_from_pandas_gets_no_second_carriage_return(tmp_path, windows):
    """The draws of a posterior and the ranking of a ladder are written so."""
    writing.write_text(tmp_path / "table.csv", pd.DataFrame({"noise": [1, 2]}).to_csv(index=False))
    assert (tmp_path / "table.csv").read_bytes() == b"noise\r\n1\r\n2\r\n"


def test_a_run_a_sweep_and_an_export_have_the_same_line_ends_on_every_system(tmp_path, windows):
    run = ts.run_simulation("vicsek", out=tmp_path / "run", **FLOCK).run
    ts.sweep("vicsek", {"model.noise": [0.1, 0.5]}, out=tmp_path / "sweep", **FLOCK)
    ts.export(run[0], tmp_path / "tracks.csv")
    texts = [path for path in tmp_path.rglob("*") if path.suffix in (".csv", ".json", ".yaml", ".html")]
    assert len(texts) > 10
    for path in texts:
        content = path.read_bytes()
        returns = content.count(b"\n") if path.suffix == ".csv" else 0
        assert content.count(b"\r") == content.count(b"\r\n") == returns, path.name
