import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import sigp
from sigp.formats.opendss.running.plant import open_plant
from sigp.grid.limits import overload
from sigp.phases.flow.network import incidence
from sigp.phases.minorants import least_curvature
from sigp.phases.proof import bound_laws, is_convex
from sigp.solver.sensitivity import active_limits
from tests.circuits import write_script
from tests.feeders import shared

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    @cache
    def script(seed, **options):
        path = write_script(tmp_path_factory.mktemp("script"), seed, 6 + seed % 10, **options)
        return path, sigp.read_feeder(path, phases=True)

    return script


def instants(circuit, seed):
    """Night, a cloudy day, and more sun than the ratings at a light load."""
    rng, demand = np.random.default_rng(seed), circuit.demand
    for level, sun in ((0.9, 0), (0.5, 0.6), (0.2, 1.2)):
        load, pv = level * rng.uniform(0.6, 1, len(demand.kw)), sun * rng.uniform(0.7, 1, len(circuit.inverters))
        yield np.r_[load * demand.kw, load * demand.kvar, pv * circuit.rating_kva, list(circuit.settings.values())]


def corrected(opf, theta):
    return opf.physics.solver(1e-3, 1.0).afresh(theta)[::-1]


@pytest.mark.parametrize(("name", "limits"), [("ieee123-phases", (0.95, 1.05)), ("european-lv", (0.94, 1.08))])
def test_an_unseen_measured_day_holds_in_opendss_and_meets_the_reference(name, limits):
    folder = shared("cases", name)
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    seen, day = (sigp.read_conditions(folder / f"day{n}.csv", circuit).to_numpy() for n in (1, 2))
    opf, best = sigp.OPF(circuit, *limits), pd.read_csv(folder / "optimum2.csv")
    controller = sigp.Controller(sigp.train(opf, seen, 8))
    decisions = [controller.step(theta) for theta in day]
    statuses = pd.Series([it.status for it in decisions])
    assert statuses.isin(["certified", "verified"]).all()
    assert (statuses == "certified").mean() > 0.9
    with open_plant(folder / "circuit.dss", circuit) as plant:
        for theta, decision, reference in zip(day[::15], decisions[::15], best.itertuples(), strict=True):
            flow = plant.solve(theta, decision.setpoints)[0]
            assert opf.limits.violation_pu(flow) < 1e-6
            assert flow.import_kw - reference.import_kw < max(1e-3 * reference.loss_kw, 1e-3)
            assert not flow.import_kw - reference.import_kw > decision.gap_kw + 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_setpoints_hold_in_opendss_with_ratings_kinks_and_jumps(scripts, seed):
    path, circuit = scripts(seed, ratings=seed % 2 == 1, bands=seed % 3 == 0)
    opf = sigp.OPF(circuit, 0.96, 1.04)
    with open_plant(path, circuit) as plant:
        for theta in instants(circuit, seed):
            solution, (outcome, setpoints) = opf.solve(theta, jacobian=False), corrected(opf, theta)
            assert solution.status != "infeasible"
            for answer in (solution.setpoints, setpoints):
                flow = plant.solve(theta, answer)[0]
                assert max(opf.limits.violation_pu(flow), overload(flow)) < 1e-6
            assert not outcome[3] - outcome[2] > solution.import_kw + 1e-6
            assert outcome[3] - solution.import_kw < 5e-3 * solution.loss_kw


@pytest.mark.parametrize("seed", range(8))
def test_the_jacobian_and_the_targets_match_finite_differences_in_loads_solar_and_taps(scripts, seed):
    circuit = scripts(seed, ratings=seed % 2 == 1)[1]
    opf, kinds = sigp.OPF(circuit, 0.96, 1.04), ["v_pu", "flow_kw", "flow_kvar", "current_a"]
    targets = [*np.array(circuit.voltage_names)[circuit.voltages.limited].tolist(), *kinds[1:]]
    for theta in instants(circuit, seed):
        step = 1e-5 * theta * np.random.default_rng(seed).standard_normal(len(theta))
        step[circuit.solar.stop :] *= 0.1
        here, ahead, behind = (opf.solve(theta + it * step, targets=targets) for it in (0, 1, -1))
        moved = (ahead.setpoints - behind.setpoints) / 2
        assert abs(here.jacobian @ step - moved).max() < 1e-5 * max(abs(moved).max(), abs(step).max())
        for kind in kinds:
            rows = np.char.startswith(here.targets, kind) & (abs(here.values) > 1e-3)
            moved = (ahead.values - behind.values)[rows] / 2
            assert abs(here.sensitivities[rows] @ step - moved).max() < 1e-4 * abs(moved).max()


def test_multipliers_are_what_more_room_would_save(scripts):
    circuit = scripts(2)[1]
    theta = list(instants(circuit, 2))[2]
    solution = sigp.OPF(circuit, 0.96, 1.04).solve(theta)
    saved = solution.import_kw - sigp.OPF(circuit, 0.96, 1.04 + 1e-6).solve(theta).import_kw
    assert solution.multipliers["v_max"].sum() * 1e-6 == pytest.approx(saved, rel=1e-3)
    assert saved > 0
    more = sigp.OPF(circuit, 0.96, 1.04).solve(theta + 1e-3 * (np.arange(len(theta)) == 0)).import_kw
    assert solution.multipliers["balance_p"][0] * 1e-3 == pytest.approx(more - solution.import_kw, rel=1e-3)


def charge_needed(work, problem):
    """The proof's test, dense and in the ports' currents."""
    network, proof, nodes = work.network, work.proof, len(work.network.norton) - 2
    ends = incidence(network).toarray()
    admittance = network.pattern.matrix(work.flow.matrix).toarray() - ends * work.flow.folded @ ends.T
    response = -np.linalg.solve(admittance, ends)
    source, rows = (it.matrix(nodes + 2).toarray()[:, :nodes] @ response for it in (network.source, work.gauges.rows))
    across = ends.T @ response
    form = (1 + problem.objective[1]) * source[1::2].conj().T @ source[::2] - work.duals.at_port[:, None] * across
    form += across.conj().T * proof.curvature @ across
    for limit, multiplier in zip(*active_limits(problem), strict=True):
        side, row = divmod(limit, len(rows))
        form += (-1) ** side * multiplier * np.outer(rows[row].conj(), rows[row])
    scale = np.sqrt(proof.reach * proof.reach.sum())
    return -np.linalg.eigvalsh((form + form.conj().T) / 2 * np.outer(scale, scale))[0]


def test_the_sparse_proof_agrees_with_a_dense_one_also_where_parts_have_no_ground(scripts):
    verdicts = []
    for seed in range(12):
        opf = sigp.OPF(scripts(seed)[1], 0.96, 1.04)
        for theta in instants(opf.feeder, seed):
            opf.solve(theta, jacobian=False)
            work, problem = opf.physics._exact.grid, opf.physics._exact.problem
            assert bound_laws(work, problem) == 0
            for charge in (1e-8, 1e-7, 1e-6, 1e-5):
                verdicts.append(is_convex(work, problem, charge))
                assert verdicts[-1] == (charge_needed(work, problem) < charge)
    assert 10 < sum(verdicts) < len(verdicts) - 10


def test_no_law_falls_under_its_quadratic_bound(scripts):
    from sigp.phases.flow.conversion import per_unit
    from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor, piece_at, slope

    rng = np.random.default_rng(0)
    for network in (per_unit(scripts(seed, ratings=seed % 2 == 1, bands=True)[1]).network for seed in (0, 3, 6)):
        for first in np.unique(network.devices.law).tolist():
            weights, m = tuple(rng.standard_normal(2)), rng.uniform(0.85, 1.15)

            def law(size, function=factor, table=network.laws, first=first, weights=weights):
                return np.dot(
                    weights, [function(table, piece_at(table, first, size), it, size) for it in (ACTIVE, REACTIVE)]
                )

            curvature = least_curvature(network.laws, first, weights, m, 0.6, 1.4, (0.0, 0.0))
            for other in rng.uniform(0.6, 1.4, 40) * np.exp(1j * rng.normal(0, 0.2, 40) * (rng.random(40) < 0.5)):
                assert (
                    law(abs(other))
                    >= law(m) + law(m, slope) * (other.real - m) + curvature * abs(other - m) ** 2 - 1e-12
                )


@pytest.mark.parametrize("m", [0.9, 1.04999, 1.05, 1.05001, 1.07])
@pytest.mark.parametrize("turned", [0, 0.3, 1])
def test_a_tangent_that_is_turned_about_a_convex_kink_stays_under_the_law(m, turned):
    table = np.zeros((2, 11))
    table[:, 0], table[0, 1], table[1, 3] = (1.05, np.inf), 1.0, 1.05**-2  # a constant power, and then an impedance
    tilt = turned * 2 / 1.05 * (1 if m <= 1.05 else -1)
    value, rise = max(1, (m / 1.05) ** 2) + tilt * (m - 1.05), 2 * m / 1.05**2 * (m > 1.05) + tilt
    curvature = least_curvature(table, 0, (1.0, 0.0), m, 0.8, 1.2, (tilt * (m - 1.05), tilt))
    other = np.outer(np.linspace(0.8, 1.2, 4001), np.exp(1j * np.linspace(0, 0.3, 4)))
    bound = value + rise * (other.real - m) + curvature * abs(other - m) ** 2
    assert (np.maximum(1, abs(other / 1.05) ** 2) >= bound - 1e-12).all()
    assert curvature > -1


def test_where_nothing_is_feasible_reactive_power_lifts_the_low_voltages(scripts):
    circuit = scripts(4)[1]
    theta = next(instants(circuit, 4))
    theta[: circuit.solar.start] *= 4
    opf = sigp.OPF(circuit, 0.99, 1.2)
    assert opf.solve(theta).status == "infeasible"
    flows = (sigp.power_flow(circuit, theta, it) for it in (None, opf.least_violating(theta)))
    off, helped = ((0.99 - it.v_pu[circuit.voltages.limited]).clip(0).sum() for it in flows)
    assert helped < 0.3 * off


def test_a_hopeless_overload_does_not_loosen_the_voltage_limits(scripts):
    circuit = scripts(2)[1]
    first = replace(circuit.elements[0], max_a=np.full(len(circuit.elements[0].nodes), 10.0))
    opf = sigp.OPF(replace(circuit, elements=(first, *circuit.elements[1:])), 0.96, 1.04)
    theta = next(instants(circuit, 2))
    assert opf.solve(theta).status == "infeasible"
    assert opf.limits.violation_pu(sigp.power_flow(opf.feeder, theta, opf.least_violating(theta))) < 1e-6


@pytest.fixture(scope="module")
def trained(scripts):
    path, circuit = scripts(5, controls=True)
    days = [sigp.synthetic_conditions(circuit, seed=seed, step_minutes=90) for seed in (1, 2)]
    return path, sigp.train(sigp.OPF(circuit, 0.96, 1.04), days[0], 8), days[1]


def test_the_controller_takes_taps_or_their_defaults_and_does_without_an_inverter(trained):
    _, model, day = trained
    controller, circuit, row = sigp.Controller(model), model.feeder, day.iloc[9]
    tap = next(iter(circuit.settings))
    whole = controller.step(row)
    np.testing.assert_allclose(sigp.Controller(model).step(row.drop(tap)).setpoints, whole.setpoints)
    assert controller.step(row.where(row.index != tap, row[tap] + 0.0125)).import_kw != whole.import_kw
    assert controller.step(row.where(row.index != tap, 0.0)).status == "invalid"
    controller.out_of_service = circuit.inverters[:1]
    decision = controller.step(row)
    assert not decision.setpoints[[0, len(circuit.inverters)]].any()
    best = sigp.OPF(circuit.without_inverters(circuit.inverters[:1]), 0.96, 1.04).solve(row)
    assert decision.import_kw == pytest.approx(best.import_kw, abs=1e-3 * best.loss_kw)


def test_the_torch_layer_differentiates_a_circuit(trained):
    _, model, day = trained
    opf, theta = sigp.OPF(model.feeder, 0.96, 1.04), torch.tensor(day.to_numpy()[9], requires_grad=True)
    sigp.OPFLayer(opf, backend="kkt")(theta).sum().backward()
    np.testing.assert_allclose(theta.grad, opf.solve(day.iloc[9]).jacobian.sum(axis=0), atol=1e-9)
    with pytest.raises(sigp.InputError, match="kkt"):
        sigp.OPFLayer(opf, backend="cvxpylayers")


def test_evaluate_judges_in_opendss_with_its_regulators_live(trained, run):
    path, model, day = trained
    model.save("model.sigp")
    day.to_csv("day.csv")
    for out, options in (("own", ()), ("plant", ("--plant", path))):
        run("evaluate", "model.sigp", "day.csv", "--out", out, *options)
    own, plant = (json.loads(Path(it, "metrics.json").read_text()) for it in ("own", "plant"))
    assert plant["strategies"]["controller"]["violating_percent"] == 0
    assert own["strategies"]["controller"]["violating_percent"] == 0
    assert plant["strategies"]["no_control"]["mean_gap_percent"] != own["strategies"]["no_control"]["mean_gap_percent"]
    assert path.name in Path("plant/report.html").read_text()
