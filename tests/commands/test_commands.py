import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.opf import batch
from sigp.report import demo
from tests.feeders import changed

LIMITS = ["--v-min", 0.98, "--v-max", 1.02]


@pytest.fixture
def day(run, days, model):
    """day.csv, whose last row is infeasible, and model.sigp, in the commands' folder."""
    day = days[1][::3].copy()
    day.iloc[-1] *= 8
    day.to_csv("day.csv")
    model.save("model.sigp")
    return day


def table(source):
    return pd.read_csv(source, index_col="time")


def test_solve_then_flow(run, day, opf):
    assert "39 optimal, 1 infeasible" in run("solve", "ieee13", "day.csv", "--out", "best.csv", *LIMITS).err
    best, solution = table("best.csv"), opf.solve(day.iloc[20])
    assert list(best) == [
        "status",
        *opf.feeder.setpoint_names,
        "import_kw",
        "loss_kw",
        "v_min_pu",
        "v_max_pu",
        "gap_kw",
    ]
    np.testing.assert_allclose(best.iloc[20, 1:20].astype(float), [*solution.setpoints, solution.import_kw])
    assert best.iloc[-1, 1:].isna().all()
    volts = table(io.StringIO(run("flow", "ieee13", "day.csv", "--setpoints", "best.csv").out))
    np.testing.assert_allclose(volts.filter(like="v_pu").iloc[20], solution.flow.v_pu)
    assert sorted(it.name for it in Path().iterdir()) == ["best.csv", "day.csv", "model.sigp"]


def test_an_interrupted_solve_leaves_no_half_file_and_goes_on(run, day, monkeypatch):
    solved, solve = [], batch._solve_chunk

    def interrupted_once(job, theta):
        solved.append(len(theta))
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(job, theta)

    monkeypatch.setattr(batch, "_solve_chunk", interrupted_once)
    run("solve", "ieee13", "day.csv", "--out", "best.csv", status=130)
    assert not Path("best.csv").exists()
    run("solve", "ieee13", "day.csv", "--out", "best.csv")
    assert (solved, len(table("best.csv"))) == ([32, 8, 8], 40)


def test_convert_places_inverters_and_flow_uses_the_feeders_own_loads(run, opf):
    Path("inverters.csv").write_text("bus,kva\n680,50\n")
    run("convert", "ieee13", "--inverters", "inverters.csv", "--out", "feeder.csv")
    assert sigp.read_feeder("feeder.csv") == opf.feeder.with_inverters({"680": 50})
    np.testing.assert_allclose(
        table(io.StringIO(run("flow", "feeder.csv").out)).filter(like="v_pu").iloc[0], sigp.power_flow(opf.feeder).v_pu
    )


def test_profiles_are_synthetic_or_follow_the_users_shapes(run, opf, days):
    assert "synthetic" in run("profiles", "ieee13", "--seed", 1, "--step-minutes", 12, "--out", "day.csv").err
    np.testing.assert_allclose(sigp.read_conditions("day.csv", opf.feeder), days[0], rtol=1e-6)
    Path("shapes.csv").write_text("time,Load,Solar\n10:00,2,0\n11:00,4,900\n")
    run("profiles", "ieee13", "--load-shape", "shapes.csv", "--solar-shape", "shapes.csv", "--out", "day.csv")
    theta = sigp.read_conditions("day.csv", opf.feeder).to_numpy()
    np.testing.assert_allclose(theta[0, :12], opf.feeder.load_kw[1:] / 2)
    np.testing.assert_allclose(theta[:, 24:], np.outer([0, 1 / 1.1], opf.feeder.rating_kva), rtol=1e-6)


def test_train_then_predict(run, day, opf):
    arguments = ["--budget", 8, "--select", "even", "--targets", "v_pu:675", *LIMITS]
    assert "learns to do no harm" in run("train", "ieee13", "day.csv", "--out", "new.sigp", *arguments).err
    run("predict", "new.sigp", "day.csv", "--out", "setpoints.csv")
    predicted = table("setpoints.csv")
    assert predicted.status.iloc[[0, -1]].tolist() == ["predicted", "predicted"]
    best = opf.solve(day.iloc[0], targets=["p_kw", "q_kvar", "v_pu:675"])
    np.testing.assert_allclose(predicted[list(best.targets)].iloc[0], best.values, atol=1e-6)
    assert (predicted[["p_std_kw:675", "q_std_kvar:675", "v_std_pu:675"]] >= 0).all(axis=None)


def test_control_answers_every_row_and_learns_its_fallbacks(run, day):
    day.iloc[3, 0] = np.nan
    day.to_csv("day.csv")
    assert "row 5" in run("control", "model.sigp", "day.csv", "--out", "out.csv", "--out-of-service", "611").err
    answers = table("out.csv")
    assert answers.status.iloc[[2, 3, 4, -1]].tolist() == ["certified", "invalid", "certified", "infeasible"]
    assert (answers["q_kvar:611"].dropna() == 0).all()
    run("control", "model.sigp", "day.csv", "--gap", 0, "--learn", "better.sigp", "--out", "out.csv")
    assert len(sigp.load("better.sigp").theta) == 20 + (table("out.csv").status == "solved").sum()


def test_a_stream_is_answered_line_by_line_without_torch_or_cvxpy(day, model):
    sigp.Controller(model)  # compiles once for both processes
    script = "import atexit, sys; atexit.register(lambda: print({'torch', 'cvxpy'} & set(sys.modules)))"
    script += "; import sigp.__main__"
    header, *lines = Path("day.csv").read_text().splitlines()
    with subprocess.Popen(
        [sys.executable, "-c", script, "control", "model.sigp", "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        statuses = []
        for line in (header, lines[0], '10:00,"open quote', lines[1] + ",1", lines[2].replace(",", ",x", 1), lines[3]):
            print(line, file=process.stdin, flush=True)
            statuses.append(process.stdout.readline().split(",")[1])
        assert process.communicate()[0] == "set()\n"
    assert statuses == ["status", "certified", "invalid", "invalid", "invalid", "certified"]


def test_the_demo_ends_with_tuned_curves_and_its_report(run, opf, monkeypatch):
    monkeypatch.setattr(demo, "bundled_circuit", lambda name: opf.feeder)
    monkeypatch.setattr(
        demo,
        "synthetic_conditions",
        lambda feeder, seed, **_: sigp.synthetic_conditions(feeder, seed=seed, step_minutes=48),
    )
    table, histories = sigp.read_curves("ieee1547", opf.feeder).assign(v3_pu=1.0), []
    monkeypatch.setattr(demo, "tune_curves", lambda _, history, progress: histories.append(history) or table)
    printed = run("demo").out
    assert "The controller certified 30 of 30 instants." in printed
    written = {"model.sigp", "setpoints.png", "curves.csv", "metrics.json", "broken-limits.csv", "lost-solar.csv"}
    assert {it.name for it in Path("demo").iterdir()} == {"report.html", *written}
    seen, unseen = (demo.synthetic_conditions(opf.feeder, seed=it) for it in (1, 2))
    assert [it.equals(seen) for it in histories] == [True]
    flow = sigp.power_flow(opf.feeder, unseen, curves="demo/curves.csv")
    ours = json.loads(Path("demo/metrics.json").read_text())["strategies"]["curves"]
    assert ours["import_kwh"] == pytest.approx(0.8 * flow.import_kw.sum())
    assert re.match(f"sigp's tuned curves .* {ours['extra_import_percent']:.3g} %", printed.splitlines()[-1])


def test_check_passes_and_can_fail(run, day):
    assert "agree" in run("check", "ieee13", "day.csv", "--instants", 2, *LIMITS).err
    assert "differ by" in run("check", "ieee13", "day.csv", "--instants", 1, "--tolerance", 0, status=1).err


def test_the_report_judges_each_strategy_and_keeps_names_as_text(run, opf, days):
    names = {it: f"<script>$\\x${it}" for it in opf.feeder.inverters}
    feeder = changed(
        opf.feeder, **{it: [names.get(bus, bus) for bus in getattr(opf.feeder, it)] for it in ("bus", "parent")}
    )
    seen, unseen = (it[::4].set_axis(feeder.theta_names, axis=1) for it in days)
    model = sigp.train(sigp.OPF(feeder, 0.98, 1.02), seen, 10)
    model.save("model.sigp")
    unseen.to_csv("<b>day.csv")
    run("evaluate", "model.sigp", "<b>day.csv", "--out", "report")
    page, metrics = Path("report/report.html").read_text(), json.loads(Path("report/metrics.json").read_text())
    assert not any(markup in page for markup in ("<script", "<b>day", 'src="http'))
    assert "met every limit at all 30 instants" in page
    strategies, best = metrics["strategies"], sigp.label(opf, days[1][::4]).values[:, 9:]
    error = 100 * abs(model.predict(unseen).to_numpy()[:, 9:] - best).sum() / abs(best).sum()
    assert strategies["model"]["reactive_error_percent"] == pytest.approx(error, rel=1e-4)
    broken = abs(sigp.power_flow(feeder, unseen).v_pu - 1).max(axis=1) > 0.02 + 1e-6
    assert strategies["no_control"]["violating_percent"] == pytest.approx(100 * broken.mean())
    assert strategies["controller"]["max_gap_percent"] <= 0.1 < strategies["volt_var"]["max_gap_percent"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("flow nowhere.csv", "nowhere.csv: no such file"),
        ("flow model.sigp", "model.sigp: not text"),
        ("train ieee13 day.csv --out m.sigp --budget 41", "above the 40 rows"),
        ("train ieee13 day.csv --out m.sigp --targets volts", 'Unknown target "volts"'),
        ("solve ieee13 day.csv --v-min 1.1", "v_min < v_max"),
        ("solve ieee123 day.csv", "unknown bus"),
        ("predict day.csv day.csv", "not a sigp model"),
        ("predict model.sigp day.csv --out day.csv", "would overwrite"),
        ("predict model.sigp day.csv --out day.csv/x", "cannot be written"),
        ("control model.sigp day.csv --out-of-service 1", "no inverter"),
        ("profiles ieee13 --load-shape day.csv --days 2", "does not apply"),
    ],
)
def test_a_mistake_is_one_message_and_status_2_and_changes_no_file(run, day, arguments, cause):
    before = {it: it.read_bytes() for it in Path().iterdir()}
    (message,) = run(*arguments.split(), status=2).err.splitlines()
    assert message.startswith("error: ")
    assert cause in message
    assert {it: it.read_bytes() for it in Path().iterdir() if it.is_file()} == before


@pytest.mark.parametrize(
    "option",
    [
        ("--v-min", 0.95),
        ("--v-max", 1.05),
        ("--max-export-kw", 9),
        ("--phases",),
        ("--minimize", "losses"),
        ("--no-curtailment",),
    ],
)
def test_a_model_refuses_what_it_was_not_trained_for(run, model, days, option):
    model.save("m.sigp")
    days[1][:3].to_csv("day.csv")
    assert "m.sigp holds" in run("control", "m.sigp", "day.csv", *option, status=2).err
    assert "certified" in run("control", "m.sigp", "day.csv", "--v-min", 0.98, "--v-max", 1.02).out


def test_a_model_remembers_not_to_curtail_and_says_what_that_breaks(run, days):
    days[1][50:70:2].to_csv("day.csv")
    aims = "--v-max", 1.0, "--minimize", "losses", "--no-curtailment"
    run("train", "ieee13", "day.csv", *aims, "--budget", 4, "--jobs", 1, "--out", "m.sigp")
    assert sigp.load("m.sigp").limits.minimize == "losses"
    glare = days[1][60:61].copy()
    glare.iloc[0] = np.r_[0.1 * glare.iloc[0, :-9], sigp.read_feeder("ieee13").rating_kva]
    glare.to_csv("glare.csv")
    for problem in (["m.sigp"], ["m.sigp", *aims], ["ieee13", *aims]):
        assert (
            "curtail nothing, even where solar does harm" in run("control", problem[0], "glare.csv", *problem[1:]).err
        )


def test_flow_names_setpoints_that_an_inverter_cannot_follow(run, days):
    days[1][60:63].to_csv("day.csv")
    run("solve", "ieee13", "day.csv", "--jobs", 1, "--out", "best.csv")
    assert "No limit is broken" in run("flow", "ieee13", "day.csv", "--setpoints", "best.csv").err
    table = pd.read_csv("best.csv")
    table.loc[1, "p_kw:634"] += 50
    table.assign(**{"v_pu:650": 1.05}).to_csv("more.csv", index=False)
    said = run("flow", "ieee13", "day.csv", "--setpoints", "more.csv").err
    assert 'At 1 instant, a setpoint is past an inverter\'s solar, rating or own limits: "p_kw:634"' in said
    assert '"v_pu:650" is not applied' in said
    assert "No limit is broken" not in said
