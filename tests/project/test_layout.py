import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sigp
import sigp.gp

ROOT = Path(__file__).parents[2]
OPEN_TO_ALL = {"errors", "support"}
MAY_IMPORT = {"support": set(), "grid": set(), "gp": set(), "formats": {"grid"}, "numerics": {"grid"}}
MAY_IMPORT["solver"] = {"grid", "numerics"}
MAY_IMPORT |= {physics: {"grid", "numerics", "solver"} for physics in ("balanced", "phases")}
MAY_IMPORT["curves"] = {"grid", "numerics", "solver", "balanced", "phases"}
MAY_IMPORT["opf"] = {"grid", "numerics", "formats", "solver", "balanced", "phases", "curves"}
for _package in ("reading", "loads", "tuning", "surrogate", "control", "report", "cli"):
    MAY_IMPORT[_package] = set(MAY_IMPORT)


def nodes(folder):
    paths = [*folder.rglob("*.py"), *folder.parent.glob(f"{folder.name}.py")]
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imported(folder):
    """The full name of everything of sigp's that the folder imports."""
    names = [
        f"{node.module}.{it.name}" if isinstance(node, ast.ImportFrom) else it.name
        for node in nodes(folder)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for it in node.names
    ]
    return {name for name in names if name.startswith("sigp.")}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    used = {name.split(".")[1] for name in imported(ROOT / "sigp" / package)}
    assert used <= {package, *MAY_IMPORT[package], *OPEN_TO_ALL}


def test_no_modules_and_no_folders_import_each_other_in_a_circle():
    paths = [it.relative_to(ROOT).with_suffix("") for it in (ROOT / "sigp").rglob("*.py")]
    modules, graph = {it.parts[:-1] if it.name == "__init__" else it.parts: it for it in paths}, defaultdict(set)
    for module, path in modules.items():
        for name in (tuple(it.split(".")) for it in imported(ROOT / path)):
            used = name if name in modules else name[:-1]
            graph[module].add(used)
            fork = next((n for n, (one, other) in enumerate(zip(module, used, strict=False), 1) if one != other), 0)
            if 0 < fork < min(len(module), len(used)):  # they lie in folders side by side
                graph[(*module[:fork], "*")].add((*used[:fork], "*"))
    TopologicalSorter(graph).prepare()  # its error lists the circle


def test_experiments_use_the_public_names_alone():
    assert imported(ROOT / "experiments") <= {f"sigp.gp.{name}" for name in sigp.gp.__all__}
    attributes = [node.attr for node in nodes(ROOT / "experiments") if isinstance(node, ast.Attribute)]
    assert not [name for name in attributes if name.startswith("_") and not name.startswith(("__", "_replace"))]


@pytest.mark.parametrize("package", [sigp, sigp.gp])
def test_every_public_name_is_there_and_documented(package):
    assert all(getattr(package, name).__doc__ for name in package.__all__)
