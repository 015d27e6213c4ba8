"""Solvers, controllers, models and sensors under a moving source and generators."""

import numpy as np
import pandas as pd
import pytest

import sigp
from tests.conditions.networks import EXTRA, instants, read_street, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module")
def grids(tmp_path_factory):
    script = street(tmp_path_factory.mktemp("street"))
    return [read_street(script, it) for it in (False, True)]


def day(grid, seed):
    rows = sigp.synthetic_conditions(grid, seed=seed, step_minutes=15, weather="sunny")
    rng = np.random.default_rng(seed)
    return rows.assign(**dict(zip(EXTRA, rng.uniform([1, 0, -2, -5], [1.035, 9, 2, 5], (len(rows), 4)).T, strict=True)))


@pytest.mark.parametrize("phases", [False, True], ids=["balanced", "phases"])
def test_the_controller_and_its_certificate_follow_them(grids, phases):
    grid = grids[phases]
    rows, opf = instants(grid), sigp.OPF(grid)
    table = sigp.Controller(opf).run(rows)
    flow = sigp.power_flow(grid, rows, table[list(grid.setpoint_names)])
    best = np.array([opf.solve(row, jacobian=False).import_kw for _, row in rows.iterrows()])
    assert (table.status == "certified").all() and table.import_kw.to_numpy() == pytest.approx(flow.import_kw, abs=1e-4)
    assert flow.v_max_pu[1:] == pytest.approx(1.05, abs=1e-3) and flow.v_max_pu.max() <= 1.05
    assert (flow.import_kw - best <= table.gap_kw + 1e-6).all()


@pytest.mark.parametrize("phases", [False, True], ids=["balanced", "phases"])
def test_the_jacobian_is_that_of_finite_differences(grids, phases):
    opf, row, targets = sigp.OPF(grids[phases]), instants(grids[phases]).iloc[1], ["q_kvar", "v_pu", "flow_kw"]
    slopes = opf.solve(row, targets=targets).sensitivities
    for name, step in zip(EXTRA, [1e-6, 1e-3, 1e-3, 1e-3], strict=True):
        ahead, behind = (opf.solve(row + it * (row.index == name), targets=targets).values for it in (step, -step))
        assert slopes[:, row.index.get_loc(name)] == pytest.approx((ahead - behind) / (2 * step), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("phases", [False, True], ids=["balanced", "phases"])
def test_a_model_learns_them_and_its_files_keep_them(grids, phases, tmp_path):
    opf, seen, unseen = sigp.OPF(grids[phases]), day(grids[phases], 1), day(grids[phases], 2)
    sigp.train(opf, seen, 16).save(tmp_path / "model.sigp")
    sigp.label(opf, unseen).save(tmp_path / "unseen.dataset")
    model, truth = sigp.load(tmp_path / "model.sigp"), sigp.load_dataset(tmp_path / "unseen.dataset")
    assert model.feeder == truth.feeder == opf.feeder.with_conditions(EXTRA)
    errors = model.predict(unseen.iloc[:, ::-1]).to_numpy() - truth.values
    assert np.linalg.norm(errors[:, 1]) < 0.1 * np.linalg.norm(truth.values[:, 1])
    known = pd.DataFrame(model.theta, columns=list(model.feeder.theta_names))
    assert not model.uncertain(known).all() and model.uncertain(known.assign(source_pu=0.98)).all()


def test_the_commands_take_them_and_a_model_refuses_what_it_never_saw(run, grids, tmp_path):
    rows, script = day(grids[0], 1), tmp_path / "feeder.csv"
    sigp.write_feeder(grids[0], script)
    rows.to_csv("day.csv")
    rows.drop(columns="source_pu").to_csv("less.csv")
    run("solve", script, "day.csv", "--out", "exact.csv")
    run("train", script, "day.csv", "--budget", 8, "--out", "model.sigp")
    run("control", "model.sigp", "day.csv", "--out", "control.csv")
    exact, control = pd.read_csv("exact.csv"), pd.read_csv("control.csv")
    assert sigp.power_flow(grids[0], rows, exact).v_max_pu.max() == pytest.approx(1.05, abs=1e-6)
    assert control.import_kw.to_numpy() == pytest.approx(exact.import_kw.to_numpy(), abs=0.05)
    assert 'no column "source_pu"' in run("predict", "model.sigp", "less.csv").err

    run("train", script, "less.csv", "--budget", 3, "--out", "less.sigp")
    for command in ("control", "predict", "evaluate"):
        assert 'trained without "source_pu"' in run(command, "less.sigp", "day.csv", "--out", "no", status=2).err
    with pytest.raises(sigp.InputError, match="Train a model on conditions that have it"):
        sigp.Controller(sigp.load("less.sigp")).step(rows.iloc[0])


@pytest.mark.parametrize("phases", [False, True], ids=["balanced", "phases"])
def test_control_from_sensors_reads_them_and_says_when_it_cannot(grids, phases):
    grid = grids[phases]
    model = sigp.train(sigp.OPF(grid), day(grid, 1), 6, sensors={"import_kw": 0.05, "import_kvar": 0.05})
    judged = sigp.evaluate(model, unseen := day(grid, 2).iloc[40:64]).metrics
    assert judged["statuses"]["estimated"] == len(unseen)
    assert judged["strategies"]["controller"]["worst_excess"]["v_max"] < 1e-3
    assert judged["strategies"]["no_control"]["worst_excess"]["v_max"] > 0.01

    readings = {**unseen.iloc[0].filter(regex="^(pv|gen)"), "p_kw:end": 0, "q_kvar:end": 0}
    decision = sigp.Controller(model).observe(readings)
    assert decision.status == "at_risk" and "source_pu" in decision.note
    assert decision.estimate.left_out["source_pu"] == "missing"
