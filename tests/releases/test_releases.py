"""A program that was written against a release keeps working, and gets the same answers."""

import json
import math
import re

import pytest

from tests.releases import observing

RECORDS = {
    path.stem: [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]
    for path in sorted(observing.RECORDS.glob("*.jsonl"))
}
PROGRAMS = sorted({(release, it[0]) for release, rows in RECORDS.items() for it in rows if len(it) == 4})
# By the kind of program, the first pattern that fits a result's name gives its tolerance, in its own unit. The optimum
# is flat: on these streets, the 1 W that a controller may lose moves a setpoint by 1 kvar, and a voltage by 0.001 pu.
TOLERANCES = {
    "exact": {"": 1e-5},
    "optimum": {"import_kw|loss_kw": 0.002, "v_": 1e-4, "jacobian|prices|mean|slopes": 0.02, "": 0.1},
    "near": {"import_kw$|loss_kw$": 0.005, "v_": 1e-3, ".*kwh": 0.05, "std": 1e-9, "": 1.0},
}
BETTER = {("recovered", "optimal"), ("verified", "certified"), ("solved", "certified"), ("uncertain", "predicted")}
# Results, which sigp builds and users read. The next release changed their constructors, and its own are held.
SUPERSEDED = {("6a08a51", f"sigp.{name}") for name in ("Model", "PowerFlow", "Solution")}


def recorded(release, part):
    return [row[1:] for row in RECORDS[release] if row[0] == part]


def agrees(then, now, tolerance):
    if isinstance(then, list):
        return isinstance(now, list) and len(then) == len(now) and all(map(agrees, then, now, [tolerance] * len(now)))
    if isinstance(then, float):
        return now == pytest.approx(then, rel=2e-6, abs=tolerance)
    return then is None or then == now or (then, now) in BETTER


@pytest.mark.parametrize(("release", "program"), PROGRAMS)
def test_a_releases_programs_give_its_results(release, program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run, changes = observing.start(), []
    for kind, line, results in recorded(release, program):
        now = run(line)
        if line.endswith(".csv"):
            assert [name for name in now if name in results] == list(results), f"the columns of {line}"
        for name, then in results.items():
            tolerance = next(it for pattern, it in TOLERANCES[kind].items() if re.match(pattern, name))
            if "--max-export-kw" in line and not re.match("status|import_kw", name):
                tolerance = math.inf  # all setpoints that reach the cap are optimal
            if name not in now or not agrees(then, now[name], tolerance):
                changes.append(f"{line}: {name} was {then}, and is {now.get(name, 'gone')}")
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize("release", RECORDS)
def test_a_releases_commands_and_flags_are_still_there(release):
    now = observing.flags()
    for command, (required, flags) in recorded(release, "flags"):
        assert now[command][0] <= required, command
        assert not set(flags) - set(now[command][1]), command


def still_takes(then, now):
    """Whether every call that fitted the old parameters fits the new."""
    positional, new_positional = (it.partition("*")[0].replace("=", "").split() for it in (then, now))
    old, new = (set(it.split()) for it in (then, now))
    kept = all(it in new or f"{it}=" in new for it in old)
    return kept and new_positional[: len(positional)] == positional and all(it.endswith("=") for it in new - old)


@pytest.mark.parametrize("release", RECORDS)
def test_a_releases_names_and_arguments_are_still_there(release):
    now = observing.names()
    changes = [
        f"{name}({then}) is now {now.get(name, 'gone')}"
        for name, then in recorded(release, "names")
        if name not in now or not (still_takes(then, now[name]) or (release, name) in SUPERSEDED)
    ]
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize("now", ["b= a * c=", "a b * c=", "a b= *", "a * b= c=", "a b= * c= d", "a x= * c="])
def test_a_call_that_would_break_is_noticed(now):
    assert still_takes("a b= * c=", "a= b= c= d= * e=")
    assert not still_takes("a b= * c=", now)
