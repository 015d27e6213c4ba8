import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.report import evaluation
from sigp.report.curve_plots import plot_curves, spans_in_use
from sigp.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
FEEDER = {
    "bus": ["S", "A", "=B"],
    "parent": ["", "S", "A"],
    "kv": 0.4,
    "r_ohm": [0, 0.2, 0.3],
    "x_ohm": [0, 0.1, 0.1],
    "load_kw": [0, 10, 10],
    "load_kvar": [0, 3, 3],
    "inverter_kva": [0, 30, 30],
}


@pytest.fixture(scope="module")
def street():
    """A day whose evening is under 0.97 pu whatever the solar, and curves that curtail sooner than the defaults."""
    feeder = sigp.read_feeder(pd.DataFrame(FEEDER))
    day = sigp.synthetic_conditions(feeder, seed=2, step_minutes=60, weather="sunny")
    day[["pv_kw:A", "pv_kw:=B"]] = 28 * np.sin(np.linspace(-1.5, 4.7, 24)).clip(0)[:, None] * [1, 1]
    return sigp.OPF(feeder, 0.97, 1.06), day, sigp.read_curves("ieee1547", feeder).assign(vw1_pu=1.04, vw2_pu=1.06)


def test_curves_and_the_defaults_are_judged_by_their_power_flows(street, run, monkeypatch):
    monkeypatch.setattr(evaluation, "render_page", lambda *_: "")
    opf, day, table = street
    pd.DataFrame(FEEDER).to_csv("feeder.csv", index=False)
    day.to_csv("day.csv")
    table.to_csv("curves.csv", index=False)
    options = "--v-min", 0.97, "--v-max", 1.06, "--curves", "curves.csv", "--risk", 0.02, "--out", "out"
    last = run("evaluate", "feeder.csv", "day.csv", *options).err.splitlines()[-1]
    metrics, lost = json.loads(Path("out/metrics.json").read_text()), pd.read_csv("out/lost-solar.csv")
    solar = day.filter(like="pv_kw").sum().to_numpy()
    assert (lost.inverter.tolist(), lost.solar_kwh.to_numpy()) == (["A", "'=B"], pytest.approx(solar))
    for name, curves in (("curves", table), ("ieee1547", "ieee1547")):
        flow, figures = sigp.power_flow(opf.feeder, day, curves=curves), metrics["strategies"][name]
        high, low, kwh = flow.v_max_pu > 1.0601, flow.v_min_pu < 0.9699, solar - flow.setpoints[:, :2].sum(axis=0)
        assert (high.any(), low.any()) == (name == "ieee1547", True)
        assert figures["over_limit_percent"] == pytest.approx(100 * (high | low).mean())
        assert figures["over_by_solar_percent"] == pytest.approx(100 * high.mean())
        assert lost[f"{name}_lost_kwh"].to_numpy() == pytest.approx(kwh, abs=1e-5)
        assert figures["worst_curtailment_percent"] == pytest.approx(100 * (kwh / solar).max())
        assert figures["worst_curtailment_percent"] == pytest.approx(lost[f"{name}_lost_percent"].max())
        extra = flow.import_kw.sum() - metrics["strategies"]["exact"]["import_kwh"]
        assert figures["extra_import_percent_of_solar"] == pytest.approx(100 * extra / solar.sum())
    assert last.startswith("The curves do no harm")
    assert f'"=B", loses {lost.curves_lost_percent[1]:.3g} %' in last
    assert (verdict(metrics).grade, metrics["curves_risk"]) == ("fair", 0.02)


@pytest.mark.parametrize(("past_pu", "over"), [(5e-5, 0), (2e-4, 100)])
def test_an_instant_is_over_a_limit_from_a_ten_thousandth(street, past_pu, over):
    feeder, noon = street[0].feeder, street[1].iloc[[12]]
    highest = sigp.power_flow(feeder, noon, curves="ieee1547").v_max_pu[0]
    metrics = sigp.evaluate(sigp.OPF(feeder, 0.9, highest - past_pu), noon, curves="ieee1547").metrics
    figures = metrics["strategies"]["curves"]
    assert (figures["over_limit_percent"], figures["violating_percent"]) == (over, 100)
    assert verdict(metrics | {"warnings": []}).grade == ("bad" if over else "good")
    assert "ieee1547" not in metrics["strategies"]


def test_curves_that_hunt_get_a_red_banner(street):
    opf, day, table = street
    metrics = sigp.evaluate(opf, day[10:14], curves=table.assign(vw2_pu=1.0402)).metrics
    assert [metrics["strategies"][it]["hunting_percent"] for it in ("curves", "ieee1547")] == [100, 0]
    assert (verdict(metrics).grade, "would hunt at 100 %" in verdict(metrics).headline) == ("bad", True)


def test_each_curve_is_bold_over_the_voltages_at_which_its_table_held(street):
    opf, day, table = street
    day, tables = day[8:16], [table.assign(time=day.index[8]), table.assign(time=day.index[11], vw2_pu=1.09)]
    traces = sigp.evaluate(opf, day, curves=pd.concat(tables))._traces
    run, v_pu = traces.followed["curves"], sigp.power_flow(opf.feeder, day, curves=pd.concat(tables)).v_pu[:, 1:]
    bold = plot_curves(traces, spans_in_use(run.readings, run.tables)).axes[1].collections[1].get_segments()
    expected = [
        (it.min(), it.max(), np.interp(it.max(), [1.04, end], [100, 0]))
        for rows, end in ((v_pu[:4], 1.06), (v_pu[4:], 1.09))
        for it in rows.T
    ]
    drawn = [(it[0, 0], it[-1, 0], it[-1, 1]) for it in bold]
    assert (abs(np.array(sorted(drawn)) - sorted(expected)).max(axis=0) < [1e-6, 3e-4, 1.1]).all()
