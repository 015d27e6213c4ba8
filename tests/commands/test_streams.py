import io
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.cli import answering
from sigp.formats.series.instants import Instants, regroup
from tests.feeders import shared


@pytest.fixture
def lines(run, days, model):
    """Those of day.csv, which is in the commands' folder with model.sigp."""
    days[1][::3].to_csv("day.csv")
    model.save("model.sigp")
    return Path("day.csv").read_text().splitlines(keepends=True)


def feed(monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))


def read(path):
    return pd.read_csv(path) if path.endswith(".csv") else pd.read_parquet(path)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(("number", "out"), [(signal.SIGINT, "out.csv"), (signal.SIGTERM, "out.parquet")])
def test_a_signal_ends_a_stream_with_both_files_whole(lines, model, number, out):
    sigp.Controller(model)  # compiles once for both processes
    command = [sys.executable, "-m", "sigp", "control", "model.sigp", "-", "--out", out, "--learn", "better.sigp"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        print(*lines[:4], "last,x\n", sep="", end="", file=process.stdin, flush=True)
        assert any("row 5" in line for line in process.stderr)
        if out == "out.csv":
            wait_for(lambda: Path(out).read_text().count("\n") == 5, process)  # while the stream is open
        process.send_signal(number)
        assert process.wait(300) == 128 + number
        assert f"Stopped by {number.name}" in process.stderr.read()
    statuses = read(out).status.tolist()
    assert statuses[:3] == ["certified"] * 3
    assert statuses[3:] in (["invalid"], [])  # the signal may come before the last line is read to its end
    assert len(sigp.load("better.sigp").theta) == len(model.theta)
    assert {it.name for it in Path().iterdir()} == {"day.csv", "model.sigp", "better.sigp", out}


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_a_signal_during_a_files_block_keeps_the_rows_done(run, lines, monkeypatch, out):
    run_rows, before = sigp.Controller.run_rows, signal.getsignal(signal.SIGTERM)

    def interrupted(controller, theta, *rest):
        if len(theta) > 1:
            signal.raise_signal(signal.SIGTERM)
        return run_rows(controller, theta, *rest)

    monkeypatch.setattr(answering, "rows_at_once", lambda *_: 16)
    monkeypatch.setattr(sigp.Controller, "run_rows", interrupted)
    printed = run("control", "model.sigp", "day.csv", "--out", out, "--gap", 0, "--learn", "better.sigp", status=143)
    assert f"after 16 rows. {out} has the answers so far." in printed.err
    assert read(out).time.tolist() == [line.split(",")[0] for line in lines[1:17]]
    assert len(sigp.load("better.sigp").theta) == 20 + (read(out).status == "solved").sum()
    assert signal.getsignal(signal.SIGTERM) == before


def test_sigterm_leaves_no_scratch_file_of_another_command(run, lines, monkeypatch):
    monkeypatch.setattr(sigp.Model, "predict", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    run("predict", "model.sigp", "day.csv", "--out", "out.csv", status=143)
    assert {it.name for it in Path().iterdir()} == {"day.csv", "model.sigp"}


def test_every_line_gets_an_answer(run, lines, monkeypatch):
    bad = ["\n", ",,,\n", "total,1\n", lines[0], lines[2][:40] + "\n"]
    feed(monkeypatch, "".join([*lines[:2], *bad, lines[3].replace("\n", "\r\n"), lines[4][:-1]]))
    answers = pd.read_csv(io.StringIO(run("control", "model.sigp", "-").out))
    assert answers.status.tolist() == ["certified", *["invalid"] * len(bad), "certified", "invalid"]


def test_a_cut_off_number_is_not_believed(run, monkeypatch):
    folder = shared("faults", "tables")
    feed(monkeypatch, (folder / "cut.csv").read_text())
    printed = run("control", folder / "feeder.csv", "-")
    assert pd.read_csv(io.StringIO(printed.out)).status.tolist() == ["certified", "invalid"]
    assert "row 3: the line has no end" in printed.err


def test_a_stream_does_not_overwrite_its_own_input(run, lines, monkeypatch):
    with Path("day.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert "would overwrite" in run("control", "model.sigp", "-", "--out", "day.csv", status=2).err
    assert Path("day.csv").read_text() == "".join(lines)


def test_a_stream_without_rows_leaves_an_empty_table(run, lines, monkeypatch):
    feed(monkeypatch, lines[0])
    run("control", "model.sigp", "-", "--out", "out.parquet")
    assert read("out.parquet").shape == (0, 25)


@pytest.mark.parametrize("size", [1, 3, 8, 50])
def test_blocks_are_regrouped_in_order(size):
    whole = Instants(list(map(str, range(20))), np.arange(20.0)[:, None])
    blocks = list(regroup((whole.rows(slice(it, it + size)) for it in range(0, 20, size)), 8))
    assert [len(it.time) for it in blocks] == [1, 7, 8, 4]
    np.testing.assert_equal(tuple(Instants.joined(blocks)), tuple(whole))
