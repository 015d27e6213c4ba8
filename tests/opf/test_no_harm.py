"""Where a limit cannot be met, the setpoints do no harm. The rule is worked out here from bare power flows."""

import numpy as np
import pytest

import sigp
from sigp.formats.opendss.script.engine import Part, run_script
from tests.circuits import random_script
from tests.feeders import changed, random_feeder, random_instant, shared, with_random_limits
from tests.formats.opendss.judging import Judge, instant, with_limits

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def fault(name, phases=True, conditions=None):
    """The OPF, the last instant, and the setpoints there of every solver and of the controller."""
    feeder = sigp.read_feeder(shared("faults", "feeders", f"{name}.dss"), phases=phases)
    day = sigp.read_conditions(shared("faults", "feeders", f"{conditions or name}.csv"), feeder)
    opfs, theta = [sigp.OPF(feeder, solver=it) for it in ["fast", "cone"][: 2 - phases]], day.to_numpy()[-1]
    controller = sigp.Controller(opfs[0])
    decision = [controller.step(it) for it in day.to_numpy()][-1]
    assert {decision.status, *(it.solve(theta).status for it in opfs)} == {"infeasible"}
    return feeder, theta, [decision.setpoints, *(it.least_violating(theta) for it in opfs)]


@pytest.mark.parametrize(("phases", "conditions"), [(True, "sag"), (False, "sag-balanced")])
def test_a_sagging_pump_costs_a_home_neither_its_limit_nor_its_solar(phases, conditions):
    feeder, theta, answers = fault("sag", phases, conditions)
    for setpoints in answers:
        assert setpoints == pytest.approx([29.43, -20.74], abs=0.03)
        assert sigp.power_flow(feeder, theta, setpoints).v_max_pu == pytest.approx(1.05, abs=1e-4)


def test_one_overloaded_cable_does_not_overload_another():
    circuit, theta, answers = fault("overload")
    shop, barn = (circuit.branches.index(f"line.to_{it}") for it in ("shop", "barn"))
    off = sigp.power_flow(circuit, theta, [0, 0]).loading_percent
    for setpoints in answers:
        loading = sigp.power_flow(circuit, theta, setpoints).loading_percent
        assert loading[barn] <= 100 + 1e-4 and 100 < loading[shop] <= off[shop] + 1
        assert setpoints[0] == pytest.approx(45, abs=0.01)


def test_a_busbar_that_is_high_anyway_costs_next_to_no_solar():
    assert min(it[0] for it in fault("high")[2]) > 0.97 * 10


def assert_no_harm(excess, when_off, allowance, room):
    assert (excess <= np.where(when_off > 0, np.maximum(when_off, 0) + allowance, 0) + room).all()


def assert_no_harm_in_the_flow(opf, theta, setpoints):
    (low, high), cap = opf.limits.band(opf.feeder), opf.limits.export_limit_kw(opf.feeder)
    on, off = (sigp.power_flow(opf.feeder, theta, it) for it in (setpoints, 0 * setpoints))
    assert_no_harm(low - on.v_pu, low - off.v_pu, 0.001, 1e-6)
    assert_no_harm(on.v_pu - high, off.v_pu - high, 0.001, 1e-6)
    assert_no_harm(on.loading_percent - 100, off.loading_percent - 100, 1, 1e-4)
    assert_no_harm(on.export_kw - cap, off.export_kw - cap, 0.01 * cap, 1e-4 * opf.feeder.rating_kva.sum())


def test_on_random_feeders_no_solver_does_harm_and_all_agree():
    infeasible = 0
    for seed in range(12):
        rng, stated = np.random.default_rng(seed), with_random_limits(random_feeder(seed, drop=0.1), seed)
        heavy = sigp.power_flow(stated.feeder).current_a
        thin = (rng.random(len(heavy)) < 0.2) & (heavy > 0)
        v_pu = np.full(len(thin), rng.choice([0.97, 1.0, 1.04]))
        feeder = changed(stated.feeder, max_a=np.where(thin, 0.3 * heavy, np.nan), v_pu=v_pu)
        fast, cone = (sigp.OPF.within(feeder, stated.limits, it) for it in ("fast", "cone"))
        controller, count, size = sigp.Controller(fast), len(feeder.inverters), feeder.rating_kva.sum()
        for theta in (random_instant(feeder, rng) for _ in range(4)):
            decision, solutions = controller.step(theta), [it.solve(theta, jacobian=False) for it in (fast, cone)]
            assert [it.status == "infeasible" for it in solutions] == [decision.status == "infeasible"] * 2, seed
            if decision.status == "infeasible":
                infeasible += 1
                answers = np.array([decision.setpoints, *(it.nearest[0] for it in solutions)])
                for setpoints in answers:
                    assert_no_harm_in_the_flow(fast, theta, setpoints)
                assert np.ptp(answers[:, :count].sum(axis=1)) < 2e-3 * size, seed
                assert np.ptp([sigp.power_flow(feeder, theta, it).import_kw for it in answers]) < 2e-3 * size, seed
    assert infeasible >= 16


def test_on_random_circuits_opendss_finds_no_harm(tmp_path):
    infeasible = 0
    for seed in range(6):
        path, (v_min, v_max) = tmp_path / f"{seed}.dss", ((0.995, 1.05), (0.95, 1.025), (1.0, 1.03))[seed % 3]
        path.write_text(random_script(seed, 8, models=(1, 2, 5, 8)))
        amperes = with_limits(path, seed).amperes
        circuit = sigp.read_feeder(path, phases=True)
        controller = sigp.Controller(opf := sigp.OPF(circuit, v_min, v_max))
        with run_script(path) as dss:
            judge = Judge(dss, path)

            def measured(load, setpoints, judge=judge, circuit=circuit, amperes=amperes):
                p, q = setpoints.reshape(2, -1)
                judge.put(load, dict(zip(circuit.inverters, p + 1j * q, strict=True)))
                shares = [(judge.amperes(Part(judge.dss, name)) / most).max() for name, most in amperes.items()]
                return judge.v_pu(circuit), np.array(shares)

            for load, sun in (0.2, 0.9), (1.0, 0.6), (1.5, 0.3), (1.5, 0.0):
                theta = instant(circuit, load, sun)
                decision, solution = controller.step(theta), opf.solve(theta, jacobian=False)
                assert (decision.status == "infeasible") == (solution.status == "infeasible"), (seed, load)
                if decision.status != "infeasible":
                    continue
                infeasible += 1
                v_off, shares_off = measured(load, 0 * decision.setpoints)
                for setpoints in decision.setpoints, solution.nearest[0]:
                    assert_no_harm_in_the_flow(opf, theta, setpoints)
                    v_pu, shares = measured(load, setpoints)
                    assert_no_harm(v_min - v_pu, v_min - v_off, 0.001, 2e-5)
                    assert_no_harm(v_pu - v_max, v_off - v_max, 0.001, 2e-5)
                    assert_no_harm(shares - 1, shares_off - 1, 0.01, 2e-5)
                apart_kw = (decision.setpoints - solution.nearest[0])[: len(circuit.inverters)].sum()
                assert abs(apart_kw) < 2e-3 * circuit.rating_kva.sum(), (seed, load)
    assert infeasible >= 12
