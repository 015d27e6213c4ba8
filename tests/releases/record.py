"""Run the release at a commit, and keep what it offers and answers: `make release-record RELEASE=<commit>`."""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.releases.programs import PROGRAMS

ROOT = Path(__file__).parents[2]


def record(commit, release):
    archive = subprocess.run(["git", "archive", commit, "sigp", "docs"], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    sys.path.insert(0, str(release))
    from tests.releases import observing

    assert Path(observing.sigp.__file__).is_relative_to(release)
    manual = "".join(it.read_text(encoding="utf-8") for it in (release / "docs").glob("*.md"))

    def is_documented(owner, member):
        return re.search(rf"[.`]{member}\b", manual) or re.search(rf"(?m)^ *(\w+, )*{member}[:,]", owner.__doc__)

    rows = [["flags", *it] for it in observing.flags().items()]
    rows += [["names", *it] for it in observing.names(is_documented).items()]
    for name, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            rows += [[name, *it] for it in answers(program, observing.start())]
    lines = "".join(json.dumps(it, separators=(",", ":")) + "\n" for it in rows)
    (observing.RECORDS / f"{commit}.jsonl").write_text(lines, encoding="utf-8")


def answers(program, run):
    """An older release lacks some features. What it cannot run is named, and left out."""
    for kind, line in program:
        try:
            results = run(line)
        except Exception as error:
            print(f"Left out: {line}: {error!r}")
            continue
        if results.get("exit") and "nowhere" not in line:
            print(f"Left out: {line}: exit status {results['exit']}")
        else:
            yield kind, line, results


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(sys.argv[1], Path(scratch))
