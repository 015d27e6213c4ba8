import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.control.renewer import Renewer
from sigp.report import evaluation, renewal_loop
from sigp.report.forecasts import Forecasts
from tests.commands.test_curves_report import FEEDER

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
NOISE = {"import_kw": 0.1, "v_pu:=B": 1e-4}


@pytest.fixture(scope="module")
def sensing():
    opf = sigp.OPF(sigp.read_feeder(pd.DataFrame(FEEDER)), 0.9, 1.03)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sigp.SigpWarning)
        history = sigp.synthetic_conditions(opf.feeder, seed=1, step_minutes=10)
        return sigp.train(opf, history, 8, hold=15, risk=0.05, sensors=NOISE)


@pytest.fixture(scope="module")
def model(sensing):
    return replace(sensing, sensing=None)


@pytest.fixture(scope="module")
def noon(model):
    """Every other table falls due between two rows."""
    return sigp.synthetic_conditions(model.feeder, seed=2, step_minutes=10).iloc[66:79]


def test_some_instants_are_judged_under_the_tables_of_all_rows(model, noon, run, monkeypatch):
    monkeypatch.setattr(evaluation, "render_page", lambda *_: "")
    monkeypatch.setattr(renewal_loop, "_TIMED_SECONDS", 0.0)
    monkeypatch.setattr(renewal_loop, "_LONG_SECONDS", 0.0)
    model.save("model.sigp")
    noon.to_csv("day.csv")
    run("control", "model.sigp", "day.csv", "--out", "tables.csv")
    said = run("evaluate", "model.sigp", "day.csv", "--instants", 4, "--out", "out").err
    metrics, tables = json.loads(Path("out/metrics.json").read_text()), pd.read_csv("tables.csv")
    for name, curves in (("curves", "tables.csv"), ("fixed_curves", model.curves)):
        kw = sigp.power_flow(model.feeder, noon.iloc[::4], curves=curves).import_kw
        assert metrics["strategies"][name]["import_kwh"] == pytest.approx(kw @ [3, 4, 4, 2] / 6, rel=1e-5)
    assert (metrics["renewal"]["tables"], tables.time.nunique(), metrics["curves_risk"]) == (9, 9, 0.05)
    assert said.splitlines()[-1].startswith("The renewed curves")
    assert said.count("through all 13 rows") == 1


def test_sensors_read_the_flow_under_the_table_in_force(sensing, noon, monkeypatch, tmp_path):
    seen, read = [], sigp.loads.outlook.Outlook.read
    with monkeypatch.context() as patch:
        patch.setattr(sigp.loads.outlook.Outlook, "read", lambda *it: seen.append(it[2]) or read(*it))
        result = sigp.evaluate(sensing, noon)
    readings = pd.DataFrame(seen, noon.index).drop(columns="time")
    flow = sigp.power_flow(sensing.feeder, noon, curves=Renewer(sensing).run(readings))
    assert not readings.filter(like="load").size
    assert readings[list(sensing.feeder.setpoint_names)].to_numpy()[1:] == pytest.approx(flow.setpoints[1:], abs=1e-6)
    assert 0.04 < (readings.import_kw - flow.import_kw).iloc[1:].pow(2).mean() ** 0.5 < 0.2
    assert result.metrics["strategies"]["curves"]["import_kwh"] == pytest.approx(flow.import_kw.sum() / 6)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Fixed curves" in page and "over the bands that were forecast" in page


def test_a_forecast_is_scored_by_the_definition_of_the_crps(model):
    rng, forecasts = np.random.default_rng(0), Forecasts(model.feeder)
    draws, came = rng.random((50, 6)), 1.3 * rng.random((21, 6))
    came[-5:, 4:] = 0  # night
    forecasts.meet(0, came[0])
    forecasts.issue(20, draws)
    assert all(np.isfinite(forecasts.meet(n, came[n])).all() for n in range(1, 21))
    assert np.isnan(forecasts.meet(21, came[0])).all()
    for name, part in (("load", slice(2)), ("sun", slice(4, 6))):
        x, (before, *y) = draws[:, part].sum(axis=1), came[:, part].sum(axis=1)
        grid, (low, high) = np.linspace(0, 3, 30_001), np.quantile(x, [0.05, 0.95])
        crps = sum(3 * np.mean(((x[:, None] <= grid).mean(axis=0) - (it <= grid)) ** 2) for it in y)
        assert forecasts.scores()[name] == {
            "crps_over_persistence": pytest.approx(crps / abs(np.array(y) - before).sum(), rel=1e-3),
            "coverage_percent": pytest.approx(100 * np.mean([low <= it <= high for it in y if it])),
        }


def test_what_cannot_be_renewed_is_refused(model, noon):
    for conditions, options, cause in (
        (noon.to_numpy(), {}, 'need times.*Instant 1 has "0"'),
        (noon.iloc[::-1], {}, "in order of time"),
        (noon, {"curves": "ieee1547"}, "renews its own curves"),
        (noon, {"risk": 0.7}, "at most 0.5"),
    ):
        with pytest.raises(sigp.InputError, match=cause):
            sigp.evaluate(model, conditions, **options)
