import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sigp
from experiments.benchmarks import hard_hours
from experiments.common.phasors import phasor_flow, worst_breach
from tests.feeders import changed, random_feeder, random_instant, with_random_limits

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(3, 30))
def test_no_limit_is_broken_and_no_bound_is_beaten_by_the_cone_program(seed, buses):
    opf, rng = with_random_limits(random_feeder(seed, buses), seed), np.random.default_rng(seed)
    controller, reference = sigp.Controller(opf), sigp.OPF.within(opf.feeder, opf.limits, "cone")
    for theta in (random_instant(opf.feeder, rng) for _ in range(3)):
        decision, solution, best = controller.step(theta), opf.solve(theta), reference.solve(theta)
        if best.status == "infeasible":
            assert decision.status == "infeasible" or worst_breach(opf, theta, decision.setpoints) < 1e-7
            continue
        for answer in (decision, solution):
            assert worst_breach(opf, theta, answer.setpoints) < 1e-7
            assert answer.import_kw - best.import_kw <= answer.gap_kw + 1e-8 * opf.feeder.rating_kva.sum()


def test_thousands_of_random_instants_show_no_wrong_answer():
    found = hard_hours.audit(feeders=12, instants=300, sampled=2)
    assert found["certified"] > 0.7 * found["instants"]
    assert (found["limits broken by 1e-7"], found["bounds beaten"], found["wrongly infeasible"]) == (0, 0, 0)


def line(**columns):
    """Two lines in a row, with an inverter at the end of each."""
    table = {"bus": ["S", "A", "B"], "parent": ["", "S", "A"], "kv": 10, "r_ohm": [0, 1, 2], "x_ohm": [0, 1.5, 2]}
    table |= {"load_kw": [0, 300, 200], "load_kvar": [0, 150, 90], "inverter_kva": [0, 900, 1500]}
    return sigp.read_feeder(pd.DataFrame(table | columns))


SUNNY = np.array([300.0, 200, 150, 90, 700, 1300])
CHARGED = {"shunt_kvar": [0, -80, -80], "from_shunt_kvar": [0, 0, -80], "to_shunt_kvar": [0, 0, -80]}
NONE = np.nan


@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        ("v_max", {"v_max_pu": [NONE, NONE, 1.02]}),
        ("v_min", {"v_min_pu": [NONE, 1.025, NONE], "v_max_pu": NONE}),
        ("p_max", {"p_max_kw": [NONE, NONE, 1000]}),
        ("q_max", {"q_max_kvar": [NONE, 20, NONE]}),
        ("q_min", {"q_min_kvar": [NONE, NONE, -50], "v_max_pu": [NONE, NONE, 1.03]}),
        ("min_pf", {"min_pf": [NONE, 0.995, NONE]}),
        ("q_max", {"min_pf": [NONE, 1, NONE]}),
        ("current", {"max_from_a": [NONE, NONE, 40], **CHARGED}),
        ("current", {"max_to_a": [NONE, NONE, 40], "ratio": [1, 1, 0.98], **CHARGED}),
        ("export", {"max_export_kw": [500, NONE, NONE]}),
        ("export", {"max_export_kw": [0, NONE, NONE], "source_x_ohm": [0.5, 0, 0], "source_r_ohm": [0.1, 0, 0]}),
        ("v_max", {"source_x_ohm": [2, 0, 0], "source_r_ohm": [1, 0, 0], "fixed_kw": [0, 400, 0]}),
    ],
)
def test_with_each_kind_binding_the_jacobian_is_that_of_finite_differences(kind, columns):
    opf = sigp.OPF(line(**columns), 0.95, 1.06)
    solution = opf.solve(SUNNY)
    assert solution.multipliers[kind].max() > 0
    assert worst_breach(opf, SUNNY, solution.setpoints) < 1e-9
    assert -solution.import_kw <= opf.feeder.max_export_kw[0] + 1e-6
    moved = [
        opf.solve(SUNNY + it, jacobian=False).setpoints - opf.solve(SUNNY - it).setpoints for it in 0.01 * np.eye(6)
    ]
    np.testing.assert_allclose(solution.jacobian, np.transpose(moved) / 0.02, atol=1e-5)
    decision = sigp.Controller(opf).step(SUNNY)
    assert decision.import_kw == pytest.approx(solution.import_kw, abs=max(1e-3 * solution.loss_kw, 1e-3))


def test_a_cap_is_met_by_curtailing_and_not_by_burning_power():
    opf = sigp.OPF(line(), max_export_kw=300)
    solution, decision = opf.solve(SUNNY), sigp.Controller(opf).step(SUNNY)
    assert (solution.status, decision.status) == ("optimal", "certified")
    assert solution.flow.import_kw == pytest.approx(-300)
    assert solution.loss_kw < 0.1 * sigp.power_flow(opf.feeder, SUNNY).loss_kw
    assert decision.loss_kw < 1.1 * solution.loss_kw


def test_a_bus_without_limits_may_leave_the_band():
    feeder = line(ratio=[1, 1.08, 1 / 1.08], inverter_kva=[0, 0, 10])
    assert sigp.OPF(feeder).solve(SUNNY[:5]).status == "infeasible"
    solution = sigp.OPF(changed(feeder, v_limited=[1, 0, 1])).solve(SUNNY[:5])
    assert solution.flow.v_pu[1] > 1.05 > solution.flow.v_max_pu


def test_the_models_clip_keeps_the_owners_limits():
    opf = sigp.OPF(line(q_min_kvar=[NONE, -10, NONE], q_max_kvar=[NONE, 30, NONE], min_pf=[NONE, NONE, 0.99]), 0.9, 1.1)
    rng = np.random.default_rng(0)
    model = sigp.train(opf, SUNNY * rng.uniform(0, 1, (4, 6)), 4)
    for theta in SUNNY * rng.uniform(0, 1.5, (50, 6)):
        assert worst_breach(opf, theta, model.predict(theta)) < 1e-12


def test_infeasible_names_the_limit_the_place_and_the_least_that_can_be_reached(run):
    feeder, night = line(max_a=[NONE, 20, NONE]), SUNNY * [1, 1, 1, 1, 0, 0]
    opf = sigp.OPF(feeder)
    least_a = sigp.OPF(line()).solve(night).flow.current_a[1]
    cause = f'the line into "A" carries {least_a:.4g} A, {5 * least_a:.4g} % of its 20 A'
    assert cause in opf.solve(night).note
    assert cause in sigp.Controller(opf).step(night).note
    with pytest.raises(sigp.InfeasibleError, match="Training stopped: no instant has a power flow"):
        sigp.train(opf, [1e3 * night, 2e3 * night, 3e3 * night], 3)
    sigp.write_feeder(feeder, "feeder.csv")
    pd.DataFrame([night], columns=feeder.theta_names).to_csv("night.csv", index_label="time")
    for command in ("solve", "control"):
        assert cause in run(command, "feeder.csv", "night.csv").err


def test_a_hopeless_overload_does_not_loosen_the_voltage_limits():
    opf = sigp.OPF(line(max_a=[NONE, NONE, 1], fixed_kw=[0, 0, 2500]), 0.95, 1.06)
    off, flow = sigp.power_flow(opf.feeder, SUNNY, np.zeros(4)), opf.solve(SUNNY).nearest[1]
    assert off.v_max_pu < flow.v_max_pu < 1.06 + 1e-9 < sigp.power_flow(opf.feeder, SUNNY).v_max_pu
    assert flow.loading_percent[2] <= off.loading_percent[2] + 1


def test_flow_gives_currents_loading_import_and_losses_and_names_broken_limits(run):
    feeder = line(max_to_a=[NONE, NONE, 40], **CHARGED)
    sigp.write_feeder(feeder, "feeder.csv")
    pd.DataFrame([SUNNY], columns=feeder.theta_names).to_csv("noon.csv", index_label="time")
    told = run("flow", "feeder.csv", "noon.csv", "--v-max", 1.02, "--max-export-kw", 1000, "--out", "flow.csv").err
    row, (v, amperes, export_kw) = pd.read_csv("flow.csv").iloc[0], phasor_flow(feeder, SUNNY, [700, 1300, 0, 0])
    expected = amperes[0, 1], 2.5 * amperes[2, 2], -export_kw[0], 1500 - export_kw[0]
    np.testing.assert_allclose(
        row[["current_a:A", "loading_percent:B", "import_kw", "loss_kw"]].astype(float), expected
    )
    for clause in (f'"B" is {v[2]:.5f} pu, over', f'"B" carries {amperes[2, 2]:.4g} A', "over its cap of 1,000"):
        assert clause in told


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"v_max_pu": [NONE, 230, NONE]}, "per unit"),
        ({"v_min_pu": 1.02, "v_max_pu": 1.01}, "below v_max_pu"),
        ({"max_export_kw": [NONE, 5, NONE]}, "only the substation"),
        ({"q_min_kvar": [NONE, 5, NONE], "q_max_kvar": [NONE, -5, NONE]}, 'inverter "A"'),
    ],
)
def test_limits_that_cannot_be_meant_are_refused(columns, complaint):
    with pytest.raises(sigp.InputError, match=complaint):
        line(**columns)
