"""Invented swarms in the forms that real tools write, each with its right values."""

import json
from pathlib import Path

import pytest

INPUTS = Path(__file__).parents[3] / "shared" / "inputs"
CASES = json.loads((INPUTS / "cases.json").read_text(encoding="utf-8")) if INPUTS.is_dir() else []


def test_the_cases_are_there(data):
    assert len(CASES) >= 48


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["path"])
def test_a_tools_file_gives_its_right_values(cli, case):
    status, output, error = cli("analyze", INPUTS / case["path"], *case["args"], "--json")
    if "refuse" in case:
        assert (status, output) == (2, "")
        assert [words for words in case["refuse"] if words not in error] == []
        return
    assert status == 0, error
    summary = json.loads(output)
    found = summary | {name: one["mean"] for name, one in summary["observables"].items()}
    assert {name: found[name] for name in case["expect"]} == pytest.approx(case["expect"], rel=1e-3)
    assert all(summary["observables"][name]["stderr"] != 0 for name in case.get("stderr_not_zero", ()))
    assert summary["columns"] and "Columns: " in error
