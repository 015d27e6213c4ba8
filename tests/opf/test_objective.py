"""`minimize="losses"` and `curtailment=False`, against IPOPT, OpenDSS, the cone program and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import sigp
from experiments.common.ipopt import Ipopt
from experiments.common.opendss import Judge
from sigp.grid.breaches import find_breaches, tolerated
from sigp.opf.powerflow import uncontrolled
from sigp.report.verdict import of_controller, verdict
from sigp.support.storage import read_archive
from tests.circuits import write_script
from tests.feeders import changed, random_feeder, random_instant, with_random_limits
from tests.opf.test_ipopt import KINDS, MORNING, NIGHT, NOON, ROUNDING_KW, instant

AIMS = [{"minimize": "losses"}, {"curtailment": False}, {"minimize": "losses", "curtailment": False}]
GLARE = (1.0, 1.4)  # more sun than the ratings

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def cost_kw(opf, theta, setpoints):
    flow, count = sigp.power_flow(opf.feeder, theta, setpoints), len(opf.feeder.inverters)
    curtailed_kw = (uncontrolled(opf.feeder, theta) - setpoints)[:count].sum()
    return flow.import_kw if opf.limits.minimize == "import" else flow.loss_kw + curtailed_kw


def curtails(feeder, theta, setpoints):
    return not np.allclose(*(it[..., : len(feeder.inverters)] for it in (setpoints, uncontrolled(feeder, theta))))


@pytest.mark.parametrize("aims", AIMS, ids=str)
@pytest.mark.parametrize("kind", ["plain", "rated"])
def test_ipopt_beats_no_bound_and_the_jacobian_is_that_of_finite_differences(kind, aims, tmp_path):
    circuit, rng = sigp.read_feeder(write_script(tmp_path, 1, 8, **KINDS[kind]), phases=True), np.random.default_rng(1)
    opf, ipopt, statuses = sigp.OPF(circuit, **aims), Ipopt(circuit, **aims), set()
    controller = sigp.Controller(opf)
    for theta in (instant(circuit, rng, *it) for it in (NIGHT, MORNING, NOON, GLARE)):
        theirs = ipopt.solve(theta)
        for ours in (opf.solve(theta, jacobian=False), controller.step(theta)):
            statuses.add(ours.status)
            assert theirs.success == (ours.status != "infeasible")
            if theirs.success:
                above_kw = cost_kw(opf, theta, ours.setpoints) - cost_kw(opf, theta, theirs.setpoints)
                assert abs(above_kw) <= 1e-3 * ours.loss_kw + ROUNDING_KW
                assert above_kw <= ours.gap_kw + ROUNDING_KW or ours.status in ("verified", "recovered")
        assert not theirs.success or sigp.cross_check(opf, theta, probes=1).finite_differences < 1e-4
    assert statuses >= {"optimal", "certified"}


def test_opendss_finds_that_each_objective_wins_by_its_own_measure(tmp_path):
    script = write_script(tmp_path, 3, 8, **KINDS["plain"])
    circuit = sigp.read_feeder(script, phases=True)
    theta, judge = instant(circuit, np.random.default_rng(0), *MORNING), Judge(script, circuit, 0.95, 1.05)
    opfs = [sigp.OPF(circuit, minimize=it) for it in ("import", "losses")]
    starving, sparing = (judge(theta, it.solve(theta).setpoints) for it in opfs)
    assert starving.import_kw < sparing.import_kw - 0.1
    assert sparing.loss_kw < starving.loss_kw - 0.1
    linear = [cost_kw(opfs[1], theta, sigp.LinearizedOPF(it).solve(theta)) for it in opfs]
    assert linear[1] == pytest.approx(sparing.loss_kw, rel=0.02) != linear[0]


def test_a_cap_on_export_proves_nothing_of_the_losses(tmp_path):
    circuit = sigp.read_feeder(write_script(tmp_path, 0, 8, **KINDS["plain"]), phases=True)
    theta = instant(circuit, np.random.default_rng(0), *NOON)
    circuit = replace(circuit, max_export_kw=-0.5 * sigp.OPF(circuit).solve(theta).import_kw)
    opf = sigp.OPF(circuit, minimize="losses")
    least_kw = cost_kw(opf, theta, Ipopt(circuit, minimize="losses").solve(theta).setpoints)
    for ours, status in ((opf.solve(theta), "recovered"), (sigp.Controller(opf).step(theta), "solved")):
        assert ours.status == status
        assert np.isnan(ours.gap_kw)
        assert cost_kw(opf, theta, ours.setpoints) == pytest.approx(least_kw, abs=0.01 * ours.loss_kw)


def test_on_a_feeder_the_losses_and_curtailment_are_the_import_less_a_constant():
    feeder, rng = random_feeder(2), np.random.default_rng(0)
    feeder = changed(feeder, shunt_kw=0.05 * feeder.load_kw)
    opf, theta = sigp.OPF(feeder, minimize="losses"), random_instant(feeder, rng, 0.7)
    solution = opf.solve(theta, targets="price_p")
    others = [solution.setpoints * rng.random(len(solution.setpoints)) for _ in range(3)]
    assert np.ptp([cost_kw(opf, theta, it) - sigp.power_flow(feeder, theta, it).import_kw for it in others]) < 1e-6
    more = theta + 1e-3 * (np.arange(len(theta)) == 3)
    rise_kw = cost_kw(opf, more, opf.solve(more).setpoints) - cost_kw(opf, theta, solution.setpoints)
    assert solution.multipliers["balance_p"][3] == solution.values[3] == pytest.approx(1e3 * rise_kw, abs=1e-4)


@pytest.mark.parametrize("seed", [1, 3, 4, 5])
def test_without_curtailment_the_search_and_the_cone_program_agree(seed):
    posed, rng = with_random_limits(random_feeder(seed), seed), np.random.default_rng(seed)
    feeder, limits = posed.feeder, replace(posed.limits, curtailment=False)
    opf, cone = sigp.OPF.within(feeder, limits), sigp.OPF.within(feeder, limits, "cone")
    controller, linearized = sigp.Controller(opf), sigp.LinearizedOPF(opf)
    for theta in (random_instant(feeder, rng, sun) for sun in (0.0, 0.3, 0.7, 1.2)):
        ours, theirs, decision = opf.solve(theta), cone.solve(theta), controller.step(theta)
        assert ours.status == theirs.status
        assert not curtails(feeder, theta, decision.setpoints)
        if ours.status == "infeasible":
            continue
        assert not curtails(feeder, theta, ours.setpoints)
        assert np.isnan(linear := linearized.solve(theta)).all() or not curtails(feeder, theta, linear)
        assert -1e-6 <= decision.import_kw - theirs.import_kw <= decision.gap_kw + 1e-6
        assert ours.jacobian == pytest.approx(theirs.jacobian, abs=1e-4)
        for name, multipliers in theirs.multipliers.items():
            assert ours.multipliers[name] == pytest.approx(multipliers, rel=1e-3, abs=1e-5), name
        check = sigp.cross_check(opf, theta, probes=1)
        assert check.finite_differences < 1e-4
        assert not max(check.cvxpylayers, check.paper) > 1e-3


@pytest.mark.parametrize("phases", [False, True])
def test_without_curtailment_an_infeasible_instant_is_no_worse_than_no_control(phases, tmp_path):
    grid = sigp.read_feeder(write_script(tmp_path, 0, 8), phases=True) if phases else sigp.read_feeder("ieee13")
    if phases:
        grid = replace(grid, pv_systems=tuple(replace(it, p_max_kw=np.inf) for it in grid.pv_systems))
    theta = np.r_[0.05 * grid.demand.kw, 0.05 * grid.demand.kvar, 0.9999 * grid.rating_kva]
    theta = np.r_[theta, [*grid.settings.values()] if phases else []]
    free = sigp.power_flow(grid, theta)
    opf = sigp.OPF(grid, 0.9, free.v_max_pu - 0.008, curtailment=False)
    assert sigp.OPF(grid, 0.9, opf.limits.v_max).solve(theta).status != "infeasible"
    decision = sigp.Controller(opf).step(theta)
    assert decision.status == opf.solve(theta).status == "infeasible"
    assert "no curtailment" in decision.note
    for setpoints in (decision.setpoints, opf.least_violating(theta)):
        flow = sigp.power_flow(grid, theta, setpoints)
        assert not curtails(grid, theta, setpoints)
        assert (find_breaches(opf.limits, flow) <= tolerated(opf.limits, free)).all()
        assert flow.v_max_pu < free.v_max_pu - 1e-4


def test_datasets_and_models_keep_the_objective_and_older_releases_refuse_only_those(tmp_path):
    feeder, rng = random_feeder(0, odd=False), np.random.default_rng(0)
    opf, theta = sigp.OPF(feeder, **AIMS[2]), np.array([random_instant(feeder, rng, 0.6) for _ in range(8)])
    sigp.label(opf, theta[:2]).save(tmp_path / "own")
    sigp.label(sigp.OPF(feeder), theta[:2]).save(tmp_path / "default")
    assert sigp.load_dataset(tmp_path / "own").limits == opf.limits
    assert "minimize" not in read_archive(tmp_path / "default", "sigp dataset", 3)[0]["limits"]
    with pytest.raises(sigp.InputError, match="newer"):
        read_archive(tmp_path / "own", "sigp dataset", 3)
    sigp.train(opf, theta[:4], 4, method="gp").save(tmp_path / "model")
    model = sigp.load(tmp_path / "model")
    assert model.limits == opf.limits
    assert not curtails(feeder, theta, model.predict(theta))
    assert not curtails(feeder, theta, model.to_torch()(torch.tensor(theta)).numpy())


@pytest.mark.parametrize("wrong", [{"minimize": "loss"}, {"curtailment": "no"}], ids=str)
def test_other_words_are_refused(wrong):
    with pytest.raises(sigp.InputError, match="; not '"):
        sigp.OPF(random_feeder(0), **wrong)


def test_the_report_judges_by_the_objective_and_blames_no_controller_for_the_solar(tmp_path):
    circuit = sigp.read_feeder(write_script(tmp_path, 3, 8, **KINDS["plain"]), phases=True)
    theta, opf = instant(circuit, np.random.default_rng(0), *MORNING), sigp.OPF(circuit, minimize="losses")
    found = sigp.evaluate(opf, theta, step_minutes=60, workers=sigp.Workers(1)).metrics["strategies"]
    free_kw, least_kw = (cost_kw(opf, theta, it) for it in (uncontrolled(circuit, theta), opf.solve(theta).setpoints))
    assert found["no_control"]["extra_import_kwh"] == pytest.approx(free_kw - least_kw)
    assert found["no_control"]["max_gap_percent"] == pytest.approx(100 * (free_kw / least_kw - 1))

    feeder = sigp.read_feeder("ieee13")
    glare = np.r_[0.05 * feeder.demand.kw, 0.05 * feeder.demand.kvar, feeder.rating_kva]
    opf = sigp.OPF(feeder, 0.9, 1.001, curtailment=False)
    metrics = sigp.evaluate(opf, np.array([0.9 * glare, glare]), workers=sigp.Workers(1)).metrics
    assert metrics["strategies"]["late"]["curtailment_kwh"] == 0
    assert verdict(metrics).grade == "bad"
    assert of_controller(metrics).headline.startswith("Reactive power alone is not enough")
