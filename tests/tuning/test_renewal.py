import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.control.periods import Periods, Time
from tests.tuning.test_tuning import RISK, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
CAP_KW = 15.0
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def trained():
    """Under a cap on export, which no local voltage shows; and the middle of another day."""
    feeder = street(ohm=0.02, load_kw=8.0)
    history, day = (sigp.synthetic_conditions(feeder, seed=it, step_minutes=3) for it in (1, 2))
    with warnings.catch_warnings(action="ignore"):
        opf = sigp.OPF(feeder, 0.9, 1.1, max_export_kw=CAP_KW)
        model = sigp.train(opf, history, 4, hold=15, risk=RISK, sensors={"import_kw": 0.1, "import_kvar": 0.1})
    return model, day.iloc[170:300]


def renew(model, rows):
    return sigp.Renewer(model, jobs=1).run(rows)


@pytest.fixture(scope="module")
def tables(trained):
    return renew(*trained)


def under_load(trained, factor):
    """For renewed and for fixed curves: the share of instants over the cap, and the import beyond the least."""
    model, day = trained
    day = day * np.where(day.columns.str.startswith("load"), factor, 1.0)
    least = np.maximum(sigp.power_flow(model.feeder, day).import_kw, -CAP_KW).sum()
    flows = (sigp.power_flow(model.feeder, day, curves=it) for it in (renew(model, day), model.curves))
    return np.transpose([((it.export_kw > 1.01 * CAP_KW).mean(), it.import_kw.sum() - least) for it in flows])


def test_renewed_curves_hold_a_cap_on_a_day_of_less_load_where_fixed_ones_fail(trained):
    (renewed, fixed), _ = under_load(trained, 0.5)
    assert renewed <= 2 * RISK and fixed > 6 * RISK


def test_renewed_curves_let_more_solar_through_on_a_day_of_more_load(trained):
    over, (renewed, fixed) = under_load(trained, 1.5)
    assert over[0] <= 2 * RISK and renewed < 0.7 * fixed


def test_a_table_uses_no_later_row_and_rows_may_come_one_by_one(trained, tables):
    model, day = trained
    assert list(tables.time.unique()) == list(day.index[::5])
    renewer = sigp.Renewer(model, jobs=2)
    parts = [renewer.run(day.iloc[[n]]) for n in range(11)]
    assert [len(it) for it in parts] == [4, 0, 0, 0, 0] * 2 + [4] and list(parts[1]) == list(tables)
    pd.testing.assert_frame_equal(pd.concat(parts[::5], ignore_index=True), tables[:12], check_exact=True)


def test_every_period_gets_a_table_which_nears_the_fixed_one_while_no_row_comes(trained):
    model, day = trained
    found = renew(model, day.iloc[[*range(16), 125]])
    assert list(found.time.unique()) == list(day.index[:126:5])
    away = abs(found.p1_kw.to_numpy().reshape(-1, 4) - model.curves.p1_kw.to_numpy()).sum(axis=1)
    assert away[3] > 1 and away[-2] < 0.2 * away[3]


def test_readings_serve_in_place_of_conditions(trained):
    model, day = trained
    flow = sigp.power_flow(model.feeder, day[:20], curves=model.curves)
    readings = day[:20].filter(like="pv_kw").assign(import_kw=flow.import_kw, import_kvar=flow.flow_kvar[:, 0])
    readings[list(model.feeder.setpoint_names)] = flow.setpoints
    full, sensed = (model.scenarios(it).filter(like="load_kw").sum(axis=1) for it in (day[:20], readings))
    assert sensed.mean() == pytest.approx(full.mean(), rel=0.15)
    assert len(renew(model, readings)) == 16


def test_the_model_file_keeps_it_all(trained, tables, tmp_path):
    model, day = trained
    model.save(tmp_path / "model.sigp")
    loaded = sigp.load(tmp_path / "model.sigp")
    pd.testing.assert_frame_equal(renew(loaded, day[:6]), tables[:8], check_exact=True)
    pd.testing.assert_frame_equal(loaded.scenarios(day, 50, 3), model.scenarios(day, 50, 3), check_exact=True)


def test_a_file_of_version_4_opens():
    model, day = sigp.load(DATA / "v4-hold.sigp"), sigp.synthetic_conditions(street(), step_minutes=5)
    pd.testing.assert_frame_equal(model.curves, sigp.read_curves(DATA / "v4-curves.csv"))
    assert (model.hold, len(renew(model, day[140:144]))) == (15, 8)


def test_a_stream_goes_on_past_bad_lines(trained, tables, run, monkeypatch):
    model, day = trained
    model.save("model.sigp")
    lines = day[:16].to_csv(index_label="time").splitlines()
    lines[7], lines[8] = "garbage", lines[8].replace("2024", "2099")
    lines[9], lines[11] = lines[9].rpartition(",")[0] + ",", lines[11].partition(",")[0] + ",x"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("\n".join([*lines, ""]).encode())))
    printed = run("control", "model.sigp", "-")
    found = pd.read_csv(io.StringIO(printed.out), parse_dates=["time"])
    assert list(found.time.unique()) == list(day.index[:16:5])
    np.testing.assert_allclose(found.iloc[:8, 2:], tables.iloc[:8, 2:], rtol=1e-9)
    assert all(it in printed.err for it in ('"garbage"', "2099", "pv_kw:h4", "4 tables"))
    assert (
        "--fill does not apply" in run("control", "model.sigp", DATA / "v2-sensors.csv", "--fill", "zero", status=2).err
    )


@pytest.mark.parametrize(
    ("label", "later", "spelled"),
    [
        ("2024-06-01T23:30:00+02:00", 15, "2024-06-01T23:45:00+02:00"),
        ("2024-06-01 23:50", 15, "2024-06-02 00:05:00"),
        ("13/06/2024 7:00", -15, "13/06/2024 06:45"),
        ("07:00", 15, "07:15"),
        ("6/13/2024 1:00 PM", 15, "2024-06-13 13:15:00"),
    ],
)
def test_a_period_without_a_row_is_spelled_like_the_rows(label, later, spelled):
    assert Time(label, 420.0).at(420.0 + later).label == spelled


def test_a_far_time_is_believed_only_once_the_next_row_bears_it_out():
    periods = Periods(15)
    found = [periods.reach(Time("07:00", it)) for it in (0, 9e5, 14.9, 5, 5000, 5001, 5016)]
    assert found == [([], True), None, ([], True), ([], False), None, ([], True), ([], True)]


def test_what_needs_a_hold_says_so(model, days, opf):
    with pytest.raises(sigp.InputError, match="--hold"):
        model.scenarios(days[0])
    with pytest.raises(sigp.InputError, match="--hold"):
        sigp.train(opf, days[0], risk=0.1)
    with pytest.raises(sigp.InputError, match="dates and times"):
        sigp.train(opf, days[0].to_numpy(), hold=15)
