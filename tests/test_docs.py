import re
from pathlib import Path

import pytest

from torchswarm.config import load_config

ROOT = Path(__file__).parents[1]


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{k}")
        for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
        for k, text in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
    ]


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    assert "ts" in names


@pytest.mark.parametrize("text", blocks("yaml"))
def test_config_examples_load(text, tmp_path):
    (tmp_path / "example.yaml").write_text(text, encoding="utf-8")
    assert load_config(tmp_path / "example.yaml").model["name"] in text


def test_each_guarantee_names_a_test_that_exists():
    rows = re.findall(
        r"^\|.*\.\s\|(.*)\|$", (ROOT / "docs" / "guarantees.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert len(rows) > 20
    assert [cell for cell in rows if f"def {cell.strip(' `')}(" not in tests] == []
