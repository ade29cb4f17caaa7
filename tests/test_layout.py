"""Who may import whom. Imports inside functions and under TYPE_CHECKING count like any other."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchswarm"
BY_NAME = {("torchswarm.trajectory", "torchswarm.plots")}
"""The one module that is looked up by name at run time, for `run.plot()`. docs/architecture.md says why."""


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(code):
    """The modules of ours that some code imports. A name that is taken from a package is its module, if it is one."""
    found = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            found |= {one.name for one in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{one.name}" for one in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return (found & MODULES.keys()) - {"torchswarm"}  # which loads each name on first use


IMPORTS = {name: imports_of(path.read_text(encoding="utf-8")) for name, path in MODULES.items() if name != "torchswarm"}


def test_an_import_is_seen_wherever_it_hides():
    code = "def f():\n  from torchswarm.io import reading\nif TYPE_CHECKING:\n  import torchswarm.cli.runs"
    assert imports_of(code) == {"torchswarm.io.reading", "torchswarm.cli.runs"}


def test_no_module_imports_itself_by_any_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS) > 200


def test_imports_point_down_the_architectures_list():
    table = (
        (ROOT / "docs" / "architecture.md")
        .read_text(encoding="utf-8")
        .split("## The folders")[1]
        .split("| folder in")[0]
    )
    order = [name.strip("`/") for row in re.findall(r"^\| (`.*?`) \|", table, re.M) for name in row.split(", ")]
    order.insert(0, "__main__")
    assert sorted(order) == sorted({name.split(".")[1] for name in IMPORTS})
    for name, used in IMPORTS.items():
        assert [one for one in used if order.index(one.split(".")[1]) < order.index(name.split(".")[1])] == [], name


def test_the_folders_of_the_fit_import_each_other_in_one_direction():
    parts = {}
    for name, used in IMPORTS.items():
        if name.startswith("torchswarm.fit."):
            others = {one.split(".")[2] for one in used if one.startswith("torchswarm.fit.")}
            parts.setdefault(name.split(".")[2], set()).update(others - {name.split(".")[2]})
    order = list(graphlib.TopologicalSorter(parts).static_order())
    assert order.index("targets") < order.index("verdict") < order.index("methods") < order.index("prepare")


def test_no_other_module_is_imported_by_name():
    pattern = re.compile(r"import_module\(\s*[\"'](torchswarm[\w.]*)")
    found = {(name, one) for name, path in MODULES.items() for one in pattern.findall(path.read_text(encoding="utf-8"))}
    assert found == BY_NAME


@pytest.mark.parametrize("folder", ["training", "benchmarks"])
def test_nothing_outside_the_command_line_imports_it(folder):
    used = set().union(*(imports_of(path.read_text(encoding="utf-8")) for path in (ROOT / folder).rglob("*.py")))
    assert used and [one for one in used if one.startswith("torchswarm.cli")] == []


def test_each_folder_says_what_it_is_for_and_has_its_tests_under_the_same_name():
    for name, path in MODULES.items():
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), name
    tested = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert [one for one in tested - {Path("releases")} if not (PACKAGE / one).is_dir()] == []
    assert {Path(path.parent.name) for path in PACKAGE.glob("*/__init__.py")} <= {
        Path(*one.parts[:1]) for one in tested
    }
