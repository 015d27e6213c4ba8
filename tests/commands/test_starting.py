import ast
import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sigp
from sigp.cli import progress
from sigp.cli.progress import COMPILING, progress_bars, telling_of_compiling
from sigp.support import caching

PACKAGE = Path(sigp.__file__).parent
HEAVY = {"numba", "pandas", "scipy.linalg", "scipy.sparse", "clarabel", "joblib", "rich", "torch", "cvxpy"}
TOYS = {
    "constants": "SCALE = 2.0",
    "callee": "from sigp.support.compiling import compiled\nfrom .constants import SCALE\n"
    "@compiled\ndef scale(x):\n    return SCALE * x",
    "caller": "from sigp import callee\nfrom sigp.support.compiling import compiled, dispatched\n"
    "@dispatched\ndef size(it): ...\n@compiled\ndef entry(it):\n    return callee.scale(size(it))",
    "box": "from sigp.support.structs import Struct\nclass Box(Struct):\n    side: float",
    "answers": "from sigp.box import Box\nfrom sigp.caller import size\n"
    "@size.answer(Box)\ndef _size(it):\n    return it.side + 1",
}


def python(script, **options):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def imported_by(*commands, **options):
    script = "import contextlib, sys\nfrom sigp.cli import main\n"
    script += f"for it in {commands}:\n    with contextlib.suppress(SystemExit): main(it.split())\nprint(*sys.modules)"
    done = python(script, **options)
    return HEAVY & set(done.stdout.splitlines()[-1].split()), done


def brought_by(script):
    """Older versions of what sigp needs import more themselves."""
    return HEAVY & set(python(f"import sys\n{script}\nprint(*sys.modules)").stdout.splitlines()[-1].split())


def test_help_and_version_import_nothing_heavy():
    heavy, done = imported_by("--help", "--version", "control --help", "train --help")
    bare = "import typer\napp = typer.Typer(rich_markup_mode=None)\napp.command()(lambda day: None)\n"
    heavy -= brought_by(bare + "app(['--help'], standalone_mode=False)")
    assert (heavy, done.stdout.count("Usage:"), done.stderr) == (set(), 3, "")


def test_a_warm_stream_imports_numba_alone_and_does_not_compile(run, opf, days):
    sigp.write_feeder(opf.feeder, "feeder.csv")
    days[0][:2].to_csv("day.csv")
    run("control", "feeder.csv", "day.csv")
    heavy, done = imported_by("control feeder.csv -", input=Path("day.csv").read_text())
    assert (heavy - brought_by("import scipy.special"), done.stderr) == ({"numba"}, "2 instants: 2 certified.\n")


def test_a_command_says_once_that_it_compiles_and_the_library_never(capsys):
    logger = logging.getLogger("sigp.support.compiling")
    with telling_of_compiling():
        logger.info("one")
        logger.info("another")
    logger.info("later")
    assert capsys.readouterr().err == f"{COMPILING}\n"


@pytest.mark.skipif(os.environ.get("NUMBA_DISABLE_JIT") == "1", reason="nothing is compiled")
@pytest.mark.parametrize("terminal", [False, True])
def test_compiling_shows_how_far_it_is(terminal, capsys, monkeypatch):
    from sigp.support import compiling

    monkeypatch.setattr(compiling, "keep", lambda *_: None)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    toy = {"__name__": "sigp.toy", "compiled": compiling.compiled}
    for name, body in {"inner": "x + 1", "middle": "2 * inner(x)", "entry": "middle(x) + inner(x)"}.items():
        exec(f"@compiled\ndef {name}(x): return {body}", toy)
    with telling_of_compiling(), progress_bars() as show:
        show("Solving", 0, 1)
        assert toy["entry"](1.0) == 6
    said = capsys.readouterr().err
    if terminal:
        assert ("Compiling toy" in said, "Solving" in said, " of 3" in said) == (True, True, False)
    else:
        assert list(dict.fromkeys(said.splitlines()))[1:] == [f"Compiling toy: {n} of 3 functions." for n in range(3)]


def test_changed_source_is_never_run_from_the_cache(tmp_path):
    toy = tmp_path / "sigp"
    shutil.copytree(PACKAGE / "support", toy / "support", ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in {"__init__": "", **TOYS}.items():
        (toy / f"{name}.py").write_text(source)
    environment = {it: value for it, value in os.environ.items() if not it.startswith("NUMBA_")}
    script = "import logging; logging.basicConfig(level='INFO')\n"
    script += "from sigp import answers, box, caller; print(caller.entry(box.Box(1.0)))"

    def result():
        done = python(script, cwd=tmp_path, env=environment | {"PYTHONDONTWRITEBYTECODE": "1"})
        return float(done.stdout), "Compiling" in done.stderr

    assert [result(), result()] == [(4, True), (4, False)]
    (toy / "constants.py").write_text("SCALE = 3.0")
    assert result() == (6, True)
    assert len(list(toy.rglob("*.code"))) == 1
    (toy / "answers.py").write_text(TOYS["answers"].replace("+ 1", "+ 2"))  # which the caller does not import
    assert result() == (9, True)


def test_every_import_that_a_parser_sees_is_in_the_fingerprint():
    odd = (
        "import sigp.a, sigp.b as c\nfrom .. import (d,  # e)\n f)\nfrom .g import h, \\\n i\nif 1:\n    import sigp.j"
    )
    for source in [odd, *(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))]:
        wanted = set()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                wanted |= {it.name for it in node.names}
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), "sigp.phases.flow")
                wanted |= {origin, *(f"{origin}.{it.name}" for it in node.names)}
        assert wanted <= caching.imports_of(source, "sigp.phases.flow")


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="the private folder needs POSIX permissions")
def test_code_is_kept_in_the_first_safe_folder_that_takes_it(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # nobody can make a folder in it, not even root
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(caching, "_PACKAGE", tmp_path / "file")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    private = tmp_path / f"sigp-{os.geteuid()}"

    def kept(value):
        caching.keep("name", value, "variant", pickle.dumps(value))
        return caching.load("name", value, "variant") == value

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert (kept("a"), private.exists()) == (True, False)
    (path,) = (tmp_path / "home").rglob("*.code")
    path.write_bytes(path.read_bytes()[:-1])
    assert caching.load("name", "a", "variant") is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert (kept("b"), len(list(private.rglob("*.code")))) == (True, 1)
    private.chmod(0o777)
    assert (caching.load("name", "b", "variant"), kept("c")) == (None, False)
