"""Messages, models and reports on feeders that break a limit whatever the inverters do."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.control import controller as controlling
from sigp.report import running
from sigp.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")

# A pump sags on its own spur. On the other, the roof needs control to stay under 1.05 pu.
SAG = """New Circuit.plain basekv=.4 pu=1.02 bus1=bar mvasc3=500 mvasc1=500
New Line.to_pump bus1=bar bus2=pump r1=.72 x1=.24 r0=.72 x0=.24 c1=0 c0=0 length=1
New Line.to_home bus1=bar bus2=home r1=.3 x1=.15 r0=.3 x0=.15 c1=0 c0=0 length=1
New Load.pump bus1=pump kv=.4 kw=25 kvar=6 vminpu=.7
New Load.home bus1=home kv=.4 kw=4 kvar=1 vmaxpu=1.3
New PVSystem.roof bus1=home kv=.4 kva=36 pmpp=32 %cutin=0 %cutout=0 vmaxpu=1.3
Set VoltageBases=[.4]
CalcVoltageBases"""


def star(spurs, load_kw=30.0, v_pu=1.0, **columns):
    """Spurs from one busbar, the first with an inverter that can give no reactive power."""
    table = {"bus": ["S", *(f"B{n}" for n in range(spurs))], "parent": ["", *["S"] * spurs], "kv": 0.4, "v_pu": v_pu}
    table |= {"r_ohm": [0, *[0.4] * spurs], "x_ohm": [0, *[0.1] * spurs], "load_kvar": 0.0}
    table |= {"load_kw": [0, 0, *[load_kw] * (spurs - 1)], "inverter_kva": [0, 30, *[0] * (spurs - 1)]}
    return sigp.read_feeder(pd.DataFrame(table | {"min_pf": [np.nan, 1, *[np.nan] * (spurs - 1)]} | columns))


def noon(feeder, pv_kw):
    return np.r_[feeder.demand.kw, feeder.demand.kvar, pv_kw]


def write(feeder, *rows):
    sigp.write_feeder(feeder, "feeder.csv")
    pd.DataFrame(rows, columns=feeder.theta_names).to_csv("day.csv", index_label="time")


@pytest.mark.parametrize("command", ["solve", "control"])
def test_many_broken_limits_are_named_or_counted_and_all_are_listed(run, command):
    feeder = star(16, max_a=[*[np.nan] * 16, 20])
    write(feeder, theta := noon(feeder, 10))
    flow = sigp.power_flow(feeder, theta)
    for told in sigp.OPF(feeder).solve(theta).note, sigp.Controller(sigp.OPF(feeder)).step(theta).note:
        assert told.count("under its limit") == 9 and "6 more low voltages" in told
        assert f'"B15" carries {flow.current_a[-1]:.4g} A' in told and "are broken anyway" in told
    told = run(command, "feeder.csv", "day.csv").err
    assert told.count("Broken anyway.") == 10 and "FILE lists all 16" in told and "costs no solar" in told
    run(command, "feeder.csv", "day.csv", "--broken-limits", "broken.csv")
    table = pd.read_csv("broken.csv")
    low = table[table.limit == "v_min"].set_index("place").worst
    assert low.to_dict() == pytest.approx(dict(zip(feeder.bus[2:], flow.v_pu[2:], strict=True)))
    assert table[table.limit == "current"].iloc[0, 2:].tolist() == pytest.approx(
        ["B15", 20, flow.current_a[-1], 1, 1, 0]
    )
    assert "overwrite" in run(command, "feeder.csv", "day.csv", "--broken-limits", "day.csv", status=2).err


def test_flow_tells_what_solar_causes_from_what_is_broken_anyway(run):
    write(feeder := star(2), noon(feeder, 30))
    high, low = (
        next(it for it in run("flow", "feeder.csv", "day.csv").err.splitlines() if bus in it) for bus in ("B0", "B1")
    )
    assert high.endswith("over its limit of 1.05. Solar causes it.")
    assert low.endswith("under its limit of 0.95. Broken anyway.")


def test_the_cost_of_a_broken_limit_is_the_solar_that_lifting_it_would_free(run):
    sagging, high = star(2), star(2, 0.0, 1.06)
    write(sagging, noon(sagging, 30))
    printed = run("control", "feeder.csv", "day.csv", "--out", "set.csv")
    assert pd.read_csv("set.csv")["p_kw:B0"][0] < 25 and "costs no solar" in printed.err  # B0's own limit curtails
    write(high, noon(high, 10))
    printed = run("control", "feeder.csv", "day.csv", "--out", "set.csv")
    lost_kw = 10 - pd.read_csv("set.csv")["p_kw:B0"][0]
    assert (
        lost_kw > 9
        and f"{10 * lost_kw:.3g} % of the solar of these instants, and up to {lost_kw:.4g} kW" in printed.err
    )


def test_a_step_leaves_its_note_for_later_and_is_still_a_named_tuple(monkeypatch):
    calls, explain = [], controlling.explain_setpoints
    monkeypatch.setattr(controlling, "explain_setpoints", lambda *given: calls.append(1) or explain(*given))
    opf = sigp.OPF(star(2))
    decision = sigp.Controller(opf).step(theta := noon(opf.feeder, 10))
    expected = opf.solve(theta).note
    theta[:], decision.setpoints[:] = 0, 30
    assert (decision.status, decision[0], isinstance(decision, sigp.Decision), calls) == (*["infeasible"] * 2, True, [])
    *_, unpacked, _ = decision
    copies = pickle.loads(pickle.dumps(decision)), decision._replace(corrections=1)
    notes = (
        decision.note,
        decision[-2],
        decision[8:][0],
        unpacked,
        decision._asdict()["note"],
        *(it.note for it in copies),
    )
    assert (set(notes), calls) == ({expected}, [1]) and expected in repr(decision)


@pytest.fixture(scope="module", params=[False, True], ids=["balanced", "phases"])
def sag(request, tmp_path_factory):
    """The script, its OPF, and two days on which the pump runs at every instant."""
    pytest.importorskip("opendssdirect")
    (path := tmp_path_factory.mktemp("sag") / "sag.dss").write_text(SAG)
    feeder = sigp.read_feeder(path, phases=request.param)
    days = [sigp.synthetic_conditions(feeder, seed=it, step_minutes=15, weather="sunny") for it in (1, 2)]
    for day in days:
        day["load_kw:pump"] = 20 + 0.2 * day["load_kw:pump"]
    return path, sigp.OPF(feeder), *days


def test_a_model_learns_infeasible_instants_and_a_dataset_keeps_them_apart(sag, tmp_path):
    _, opf, seen, day = sag
    sigp.label(opf, seen[::8]).save(tmp_path / "labels")
    dataset = sigp.load_dataset(tmp_path / "labels")
    assert (len(dataset), len(dataset.infeasible), len(sigp.fit(dataset).theta)) == (0, 12, 12)
    with pytest.warns(sigp.SigpWarning, match='16 of the 16 instants solved are infeasible.*voltage at "pump'):
        model = sigp.train(opf, seen, 16)
    best = np.array([opf.least_violating(it) for it in day.to_numpy()])
    assert abs(model.predict(day.to_numpy()) - best).sum() < 0.02 * abs(best).sum()
    assert model.uncertain(day).mean() < 0.2


def test_the_report_blames_the_controller_for_harm_alone(sag, tmp_path, monkeypatch):
    path, opf, seen, day = sag
    model, day, plant = sigp.train(opf, seen, 6), day[::8], path if opf.feeder.has_phases else None
    sigp.evaluate(model, day, plant=plant).save(tmp_path)
    metrics = json.loads(Path(tmp_path, "metrics.json").read_text())
    ours, idle = (metrics["strategies"][it] for it in ("controller", "no_control"))
    assert (metrics["infeasible_instants"], ours["violating_percent"], ours["harmful_instants"]) == (12, 0, 0)
    assert ours["minutes_over"]["v_min"] == 1440 and ours["reactive_error_percent"] < 5
    assert idle["harmful_instants"] == (sigp.power_flow(opf.feeder, day).v_max_pu > 1.05).sum() > 0
    assert (verdict(metrics | {"warnings": []}).grade, metrics["curtailed_for_broken_limits_kwh"]) == ("fair", 0)
    table = pd.read_csv(tmp_path / "broken-limits.csv")
    assert set(table[table.instants_by_solar > 0][["strategy", "limit"]].itertuples(False)) == {("no_control", "v_max")}

    class Careless(sigp.Controller):
        def step(self, theta):
            decision = super().step(theta)
            return decision._replace(setpoints=decision.setpoints * [1, 0])

    monkeypatch.setattr(running, "Controller", Careless)
    assert "Do not use the controller" in verdict(sigp.evaluate(model, day, plant=plant).metrics).headline


def test_a_limit_that_is_broken_anyway_leaves_the_sensors_margins_as_they_are(sag):
    _, opf, seen, day = sag
    pump = [it for it in opf.feeder.voltages.names if "pump" in it]
    lifted = pd.DataFrame({"place": ["pump"], "v_min_pu": "none"})
    free = sigp.OPF(sigp.read_feeder(sag[0], phases=opf.feeder.has_phases, limits=lifted))
    models = [sigp.train(it, seen, 8, select="even", sensors={"import_kw": 0.1}) for it in (opf, free)]
    assert models[0].sensing.widths == pytest.approx(models[1].sensing.widths, rel=0.1)
    ours, without = (sigp.evaluate(it, day[::2]).metrics for it in models)
    assert (
        verdict(ours | {"warnings": []}).grade == "fair" and ours["strategies"]["controller"]["harmful_instants"] == 0
    )
    lost_kwh = [it["strategies"]["controller"]["curtailment_kwh"] for it in (ours, without)]
    assert lost_kwh[0] == pytest.approx(lost_kwh[1], abs=0.005 * ours["solar_kwh"])
    readings = {"import_kw": 25.0, **{f"{kind}:{opf.feeder.inverters[0]}": 0.0 for kind in ("pv_kw", "p_kw", "q_kvar")}}
    decision = sigp.Controller(models[0]).observe(readings)
    assert decision.status == "at_risk" and f'"{pump[0]}"' in decision.note
