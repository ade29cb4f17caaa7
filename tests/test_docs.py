"""The manual's examples. A `sh` block's torchswarm commands run; those of a `console` block need other things."""

import json
import re
import shlex
from pathlib import Path

import pytest
import typer

from torchswarm.cli import app
from torchswarm.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


def blocks(page):
    """The file that each is to be saved as, its language, and its text."""
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands(text):
    lines = (shlex.split(line.removeprefix("$ "), comments=True) for line in text.splitlines())
    return [words[1:] for words in lines if words[:1] == ["torchswarm"]]


def follow(cli, some):
    for name, language, text in some:
        if name or language == "yaml":
            Path(name or "example.yaml").write_text(text, encoding="utf-8")
        if language == "yaml":
            assert load_config(name or "example.yaml").model["name"] in text
        elif language == "python":
            exec(text, {"__name__": "example"})
        for words in commands(text) if language == "sh" else ():
            status, _, error = cli(*words, *["--dry-run"] * (words[0] == "reproduce"))
            assert status == 0, (words, error)


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_a_page_can_be_followed_from_top_to_bottom(cli, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem != "tutorial" and "tracks.csv" in page.read_text(encoding="utf-8"):
        follow(cli, blocks(ROOT / "docs" / "tutorial.md")[:1])
    follow(cli, blocks(page))
    if page.stem == "tutorial":
        check_the_tutorials_fit(json.loads(Path("runs/fit/fit.json").read_text()))


def check_the_tutorials_fit(result):
    assert (result["verdict"], result["camera"]["pixel"]) == ("a match", pytest.approx(0.0125))
    truth = {"noise": 0.1, "alignment": 1, "attraction": 0.5, "repulsion": 2, "wall_avoidance": 2}
    for name, value in truth.items():
        found = result["parameters"][name]
        assert found["determined"]
        assert abs(found["value"] - value) < min(3 * found["stderr"], 0.2 * value)


def test_every_command_in_the_manual_has_options_that_exist():
    found = [
        words
        for page in PAGES
        for _, kind, text in blocks(page)
        if kind in ("sh", "console")
        for words in commands(text)
    ]
    assert len(found) > 25
    for name, *arguments in found:
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]


def test_each_guarantee_names_a_test_that_exists():
    rows = re.findall(
        r"^\|.*\.\s\|(.*)\|$", (ROOT / "docs" / "guarantees.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert len(rows) > 20
    assert [cell for cell in rows if f"def {cell.strip(' `')}(" not in tests] == []
