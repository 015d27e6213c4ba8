import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sigp
from sigp.balanced.certificate import concavity
from sigp.balanced.duals import converge_duals, empty_duals, reset_duals
from sigp.balanced.limits import pose_limits
from sigp.balanced.network import per_unit
from sigp.balanced.sweeps import converge, empty_flow, flat_start, set_demand
from sigp.grid.capability import Region, best_value
from sigp.grid.limits import Limits, overload
from tests.feeders import changed, pandapower_voltages, random_feeder, random_instant

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def assert_sound(opf, theta, decision, gap=0.1):
    """The answer is what its status promises, by the power flow and the solver."""
    feeder, best = opf.feeder, opf.solve(theta, jacobian=False)
    p, q = np.split(decision.setpoints, 2)
    assert ((p >= 0) & (p <= theta[-len(p) :]) & (np.hypot(p, q) <= feeder.rating_kva * (1 + 1e-12))).all()
    assert (decision.status == "infeasible") == (best.status == "infeasible")
    if decision.status != "infeasible":
        flow = sigp.power_flow(feeder, theta, decision.setpoints)
        assert max(opf.limits.violation_pu(flow), overload(flow)) < 1e-8
        assert flow.import_kw - best.import_kw <= decision.gap_kw + 1e-9
        assert (decision.import_kw, decision.loss_kw) == pytest.approx((flow.import_kw, flow.loss_kw), abs=1e-4)
    if decision.status == "certified":
        assert decision.gap_kw <= max(gap / 100 * decision.loss_kw, 1e-3)


@pytest.mark.parametrize("name", ["ieee123-light", "ieee123-heavy"])
def test_an_unseen_measured_day_is_certified_feasible_and_within_its_bounds(cases, name):
    case = cases(name)
    controller, theta = sigp.Controller(sigp.train(case.opf, case.days[0])), case.days[1]
    decisions = [controller.step(row) for row in theta]
    assert np.mean([it.status == "certified" for it in decisions]) >= 0.99
    setpoints = np.array([it.setpoints for it in decisions])
    flow = sigp.power_flow(case.feeder, theta, setpoints)
    tightest = np.r_[flow.v_pu.min(axis=1).argsort()[:10], flow.v_pu.max(axis=1).argsort()[-10:]]
    voltages = pandapower_voltages(case.feeder, theta[tightest], setpoints[tightest])
    assert case.opf.limits.v_min - 1e-6 <= voltages.min() <= voltages.max() <= case.opf.limits.v_max + 1e-6
    p, q = np.hsplit(setpoints, 2)
    assert ((p <= theta[:, 236:]) & (np.hypot(p, q) <= case.feeder.rating_kva * (1 + 1e-12))).all()
    lost = flow.import_kw - case.tables[1].import_kw
    assert (lost <= np.array([it.gap_kw for it in decisions]) + 5e-6).all()  # the reference has five decimals


def test_reverse_flow_is_never_certified_wrongly(cases):
    case = cases("reverse-flow")
    controller = sigp.Controller(sigp.train(case.opf, case.days[0][:2], 2))
    decisions = [controller.step(theta) for theta in case.days[0]]
    assert [it.status for it in decisions] == ["certified"] * 4 + ["solved"] * 2 + ["infeasible"]
    for theta, decision in zip(case.days[0], decisions, strict=True):
        assert_sound(case.opf, theta, decision)
    assert len(controller.learn().theta) == 4
    np.testing.assert_allclose(controller.model.predict(case.days[0][4]), case.optima[0][4], atol=1e-3)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(3, 30), st.sampled_from([0.01, 0.1, 50.0]))
def test_no_start_however_bad_gets_a_wrong_certificate(seed, buses, gap):
    feeder, rng = random_feeder(seed, buses), np.random.default_rng(seed)
    opf = sigp.OPF(feeder, 0.97, 1.03)
    controller = sigp.Controller(opf, gap=gap)
    for start in (None, np.tile(feeder.rating_kva, 2) * rng.uniform(-2, 2, 2 * len(feeder.inverters))):
        theta = random_instant(feeder, rng) * rng.uniform(0.5, 1.5)
        assert_sound(opf, theta, controller.step(theta, start=start), gap)


def behind_a_reactor(seed):
    """Iron losses make a lower voltage worth having, and the relaxation gets it from a false current in the reactor."""
    feeder = random_feeder(seed, 10, odd=False, drop=0.02)
    table = feeder.to_frame().assign(parent=["reactor", *feeder.parent[1:]], shunt_kw=0.02 * feeder.load_kw)
    table.loc[0, "x_ohm"] = 0.3 * feeder.x_ohm.mean()
    table.loc[10] = ["reactor", "", feeder.kv[0], 0, 0, 0, 0, 0, 0]
    return sigp.OPF(sigp.read_feeder(table)), np.random.default_rng(seed)


def test_a_reactor_without_resistance_needs_no_solver():
    opf, rng = behind_a_reactor(0)
    theta = [random_instant(opf.feeder, rng, sun=0.3) for _ in range(10)]
    controller = sigp.Controller(sigp.train(opf, theta[:3], 3))
    solutions = [opf.solve(row) for row in theta]
    assert any(it.status == "recovered" and 0 < it.gap_kw < 1e-3 * it.loss_kw for it in solutions)
    for row in theta:
        assert_sound(opf, row, decision := controller.step(row))
        assert decision.status == "certified"


@given(st.integers(0, 10**6))
def test_no_feasible_state_lies_farther_under_the_tangent_than_the_concavity_says(seed):
    feeder, rng = random_feeder(seed), np.random.default_rng(seed)
    network, theta = per_unit(feeder), random_instant(feeder, rng)
    angle = rng.uniform(0, 2 * np.pi) + np.array([[0], [np.pi]])
    flow = sigp.power_flow(
        feeder,
        [theta] * 2,
        np.hstack([np.cos(angle), np.sin(angle)]).repeat(len(network.inverter_bus), 1) * np.tile(feeder.rating_kva, 2),
    )
    assume(flow.converged.all())
    v = flow.v_pu**2
    (S, other), (u, moved) = (flow.flow_kw + 1j * flow.flow_kvar) / network.base_kva, network.tap * v[:, network.parent]
    tangent = 2 * (S.conj() * other).real / u - abs(S / u) ** 2 * moved
    bounds = replace(pose_limits(feeder, network, Limits()), low=v.min(axis=0), high=v.max(axis=0))
    for n in range(1, 12):
        bound = concavity(network, bounds, theta, abs(S) ** 2 / u, -np.eye(12)[n], np.zeros(12))
        assert 0 <= (abs(other) ** 2 / moved - tangent)[n] + 1e-12 <= bound + 2e-12


def test_limits_of_every_kind_are_handled_without_the_solver():
    handled = dict.fromkeys(["v_min", "v_max", "current", "rating"], 0)
    statuses = []
    for seed in range(12):
        feeder, rng = random_feeder(seed, 20), np.random.default_rng(seed)
        opf = sigp.OPF(feeder, 0.97, 1.03)
        controller = sigp.Controller(sigp.train(opf, [random_instant(feeder, rng) for _ in range(4)], 4))
        for theta in (random_instant(feeder, rng) for _ in range(8)):
            if (best := opf.solve(theta, jacobian=False)).status == "optimal":
                statuses.append(controller.step(theta).status == "certified")
                for kind in handled:
                    handled[kind] += statuses[-1] and best.multipliers[kind].max() > 0
    assert min(handled.values()) >= 1
    assert np.mean(statuses) > 0.95


@given(st.integers(0, 10**6))
def test_prices_are_the_lagrangians_gradient_through_the_power_flow(seed):
    feeder, rng = random_feeder(seed), np.random.default_rng(seed)
    network, theta = per_unit(feeder), random_instant(feeder, rng)
    flow, prices, setpoints = empty_flow(network), empty_duals(network), 0.3 * np.tile(network.capability.rating, 2)
    reset_duals(network, prices, 1.0)
    prices.on_voltage[1:], prices.on_current[1:] = 0.1 * rng.standard_normal(11), 0.1 * rng.random(11)
    prices.on_active[1:], prices.on_reactive[1:] = 0.1 * rng.standard_normal((2, 11))

    def lagrangian(at):
        set_demand(network, flow, theta, at)
        flat_start(network, flow)
        assert converge(network, flow, 1e-14)
        return (
            flow.P[0]
            + prices.on_voltage @ flow.v
            + prices.on_current @ flow.l
            + prices.on_active @ flow.P
            + prices.on_reactive @ flow.Q
        )

    step = 1e-5 * rng.standard_normal(len(setpoints))
    rise = (lagrangian(setpoints + step) - lagrangian(setpoints - step)) / 2
    lagrangian(setpoints)
    assert converge_duals(network, flow, prices, 1e-14) <= 1e-14
    assert rise == pytest.approx(
        -np.r_[prices.alpha[network.inverter_bus], prices.beta[network.inverter_bus]] @ step, abs=1e-12
    )


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(0, 1.5))
def test_the_closed_forms_on_a_capability_are_those_of_a_search(a, b, pv):
    p = np.repeat(np.linspace(0, min(pv, 1), 801), 101)
    q = np.sqrt(1 - p**2) * np.tile(np.linspace(-1, 1, 101), 801)
    assert (
        0 <= best_value(Region(1.0, min(pv, 1.0), -np.inf, np.inf, np.inf), a, b) - (a * p + b * q).max() + 1e-12 < 0.02
    )


def test_where_nothing_is_feasible_the_violation_is_the_least(model, opf, days):
    theta = 7 * days[0].to_numpy()[0]
    decision = sigp.Controller(model).step(theta)
    assert decision.status == "infeasible"
    assert sigp.OPF(opf.feeder, decision.v_min_pu - 1e-4, 1.02).solve(theta).status == "optimal"
    assert sigp.OPF(opf.feeder, decision.v_min_pu + 1e-4, 1.02).solve(theta).status == "infeasible"


def test_past_voltage_collapse_the_answer_is_still_within_capability(model, opf, days):
    theta = 500 * days[0].to_numpy()[0]
    assert_sound(opf, theta, sigp.Controller(model).step(theta))


@pytest.mark.parametrize("gap", [0.1, 0])
def test_an_inverter_out_of_service_is_held_at_zero_and_the_rest_are_optimal(model, opf, days, gap):
    controller, theta = sigp.Controller(model, gap=gap), days[1].to_numpy()[60]
    out = np.array(opf.feeder.inverters) == "675"
    controller.out_of_service = ["675"]
    decision = controller.step(theta)
    assert not decision.setpoints[np.tile(out, 2)].any()
    without = changed(opf.feeder, inverter_kva=opf.feeder.inverter_kva * (np.array(opf.feeder.bus) != "675"))
    serving = decision._replace(setpoints=decision.setpoints[~np.tile(out, 2)])
    assert_sound(sigp.OPF(without, 0.98, 1.02), np.r_[theta[:24], theta[24:][~out]], serving)
    controller.out_of_service = opf.feeder.inverters
    assert controller.step(days[1].to_numpy()[95]).status == "infeasible"
    controller.out_of_service = ()
    assert controller.step(theta).setpoints[np.tile(out, 2)].all()
    with pytest.raises(sigp.InputError, match='"680"'):
        controller.out_of_service = ["680"]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0, 1e300])
def test_a_bad_instant_is_invalid_and_leaves_no_trace(model, days, value):
    controller, theta = sigp.Controller(model), days[1].to_numpy()[60]
    before, decision = controller.step(theta), controller.step(np.r_[theta[:-1], value])
    assert decision.status == "invalid"
    assert np.isnan(decision.setpoints).all()
    assert controller.step(theta, start=np.full(18, np.nan)).status == "certified"
    np.testing.assert_array_equal(controller.step(theta).setpoints, before.setpoints)


def test_steps_keep_no_memory(model, days):
    controller, theta = sigp.Controller(model), days[1].to_numpy()
    controller.run(theta)
    [controller.step(row) for row in theta]  # the first infeasible instant compiles the power flow that explains it
    tracemalloc.start()
    for _ in range(50):
        for row in theta:
            controller.step(row)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 50 * len(theta)
