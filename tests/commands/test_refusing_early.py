"""What cannot be written, and what is too large, is refused before the work."""

import os
from pathlib import Path

import pytest

import sigp
from sigp.cli import app
from sigp.formats.circuits import circuit_file
from sigp.formats.meters.sums.summing import Summing
from sigp.formats.series import conditions
from sigp.formats.series.wide_form import WideForm
from sigp.formats.tables import sheet_writer
from sigp.grid import sensors
from sigp.loads import placement
from sigp.support.storage import check_writable
from sigp.surrogate import model as model_module
from sigp.surrogate import settings

# None of these inputs exists, so a command that opened one first would complain of that.
COMMANDS = {
    "demo": "",
    "convert": "feeder",
    "meters": "feeder readings",
    "profiles": "feeder",
    "flow": "feeder",
    "curves": "feeder day",
    "export": "feeder curves",
    "solve": "feeder day",
    "check": "feeder day",
    "sensors": "feeder day",
    "train": "feeder day",
    "predict": "model day",
    "control": "model day",
    "evaluate": "model day",
}


def refusal(run, arguments):
    """The one error, after which every file is as it was."""
    before = set(Path().rglob("*"))
    printed = run(*arguments.split(), status=2)
    (message,) = (it for it in printed.err.splitlines() if not it.startswith("note: "))
    assert (printed.out, set(Path().rglob("*"))) == ("", before)
    return message


@pytest.fixture
def forbid(monkeypatch):
    """Fail if a piece of the work is started."""
    return lambda owner, name: monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("command", [it.callback.__name__ for it in app.registered_commands])
def test_an_output_that_cannot_be_written_is_the_first_thing_said(run, command, monkeypatch):
    arguments = f"{command} {COMMANDS[command]} --out"
    kept = Path("old", {"demo": "metrics.json", "evaluate": "metrics.json", "export": "controls.dss"}.get(command, ""))
    kept.parent.mkdir(exist_ok=True)
    kept.touch()
    Path("loop").symlink_to("loop")
    for out in (f"{kept}/below/out", "loop", f"new/{300 * 'x'}"):
        assert "cannot be written" in refusal(run, f"{arguments} {out}")

    def deny(path, *others, open=os.open, **options):  # as a read-only file does, to anyone but root
        if Path(path) == kept.resolve():
            raise PermissionError(13, "Permission denied")
        return open(path, *others, **options)

    monkeypatch.setattr(os, "open", deny)
    assert refusal(run, f"{arguments} old") == f"error: {kept}: cannot be written (Permission denied)."


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("control model day --learn file/m.sigp", "file/m.sigp: cannot be written"),
        ("sensors feeder day --out new/best.xls", "writes no .xls"),
        ("meters feeder a file --out file", "would overwrite"),
        ("solve ieee13 day --out taken", "taken.partial/chunk: cannot be written"),
        ("evaluate model day --out new/report", "model: no such file"),
        ("train feeder day --out m.sigp --budget 2001", "from 2 to 2,000"),
        ("train feeder day --out m.sigp --method rf-gp --features 20001", "1 to 20,000"),
        ("profiles ieee13 --days 3600", "5,184,000 rows, past the limit of 5,000,000"),
        ("profiles ieee13 --days 729 --out days.xlsx", "at most 1,048,576 rows"),
    ],
)
def test_what_the_arguments_alone_rule_out(run, arguments, cause):
    Path("file").touch()
    Path("taken.partial").touch()
    assert cause in refusal(run, arguments)


def test_another_users_file_in_a_shared_folder_cannot_be_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "out.csv").touch()
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1, raising=False)
    check_writable(path)
    tmp_path.chmod(0o1777)
    with pytest.raises(sigp.InputError, match="another user's"):
        check_writable(path)


@pytest.mark.parametrize(
    "arguments",
    [
        "flow ieee13 wide.csv",
        "flow ieee13 long.csv",
        "solve ieee13 wide.parquet",
        "control ieee13 wide.csv",
        "predict model.sigp wide.csv",
        "profiles ieee13 --load-shape shape.csv --solar-shape shape.csv",
        "meters ieee13 meter.csv --unmetered zero",
    ],
)
def test_a_sheet_takes_its_last_row_and_refuses_one_more_before_the_work(
    run, arguments, days, model, monkeypatch, forbid
):
    day = days[0][50:54]
    model.save("model.sigp")
    day.to_csv("wide.csv")
    day.to_parquet("wide.parquet")
    long = day.melt(ignore_index=False)
    long[["quantity", "bus"]] = long.variable.str.split(":", expand=True)
    long.reset_index().pivot(index=["time", "bus"], columns="quantity", values="value").to_csv("long.csv")
    day[["load_kw:634", "pv_kw:634"]].set_axis(["load", "solar"], axis=1).to_csv("shape.csv")
    day["load_kw:634"].rename("kW").to_frame().assign(meter="634").to_csv("meter.csv")
    monkeypatch.setattr(sheet_writer, "MAX_ROWS", 5)
    run(*arguments.split(), "--out", "fits.xlsx")
    monkeypatch.setattr(sheet_writer, "MAX_ROWS", 4)
    forbid(sheet_writer.SheetWriter, "__init__")
    forbid(Summing, "add")
    assert "at most 4 rows" in refusal(run, f"{arguments} --out full.xlsx")


def test_conditions_too_large_for_memory_are_not_read(opf, days, tmp_path, monkeypatch, forbid):
    days[0].to_csv(path := tmp_path / "day.csv")
    monkeypatch.setattr(conditions, "MAX_CELLS_IN_MEMORY", days[0].size)
    sigp.read_conditions(path, opf.feeder)
    monkeypatch.setattr(conditions, "MAX_CELLS_IN_MEMORY", days[0].size - 1)
    forbid(WideForm, "instants")
    with pytest.raises(sigp.InputError, match="stream such files"):
        sigp.read_conditions(path, opf.feeder)


def test_no_circuit_file_is_written_that_could_not_be_read(run, monkeypatch):
    monkeypatch.setattr(circuit_file, "MAX_MODEL_BYTES", 1000)
    assert "over the limit" in refusal(run, "convert ieee13 --phases --out circuit.json")


def test_too_many_sensors_or_samples_are_refused_before_learning(opf, days, model, monkeypatch, forbid):
    monkeypatch.setattr(sensors, "MAX_SENSORS", 4)
    monkeypatch.setattr(settings, "MAX_SAMPLES", len(model.theta) + 1)
    forbid(placement, "learn_history")
    forbid(model_module, "label_rows")
    with pytest.raises(sigp.InputError, match="5 sensors; a model takes 4"):
        sigp.place_sensors(opf, days[0], 3)
    with pytest.raises(sigp.InputError, match="samples"):
        model.extend(days[1][:2])
