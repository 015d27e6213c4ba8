import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import sigp
from experiments.common import scenarios
from experiments.common.rivals import taylor_step
from sigp.gp import model as gp_model
from sigp.grid.limits import Limits
from sigp.opf.powerflow import uncontrolled
from sigp.support.storage import read_archive, write_archive
from sigp.surrogate import paper
from sigp.surrogate.probe import Probe
from tests.feeders import errors, random_feeder

METHODS = ["auto", "gp", "si-gp", "rf-gp", "rf-si-gp"]
DATA = Path(__file__).parents[1] / "data"


def few_features(method):
    return {"features": 300} if method.startswith("rf") else {}


@pytest.fixture(scope="module")
def dataset(opf, days):
    return sigp.label(opf, days[0][::6], targets=["v_pu:675", "v_pu:611"])


@pytest.fixture(scope="module")
def optimum(opf, days):
    return sigp.label(opf, days[1]).values


@pytest.mark.parametrize("method", METHODS)
def test_each_method_learns_survives_its_file_and_exports(method, dataset, days, optimum, tmp_path):
    model, theta = sigp.fit(dataset, method=method, **few_features(method)), days[1].to_numpy()
    mean, std = model.predict(theta, return_std=True)
    assert errors(mean[:, :18], optimum)[1] < {"auto": 3, "si-gp": 12, "rf-si-gp": 15}.get(method, 25)
    voltages = sigp.power_flow(model.feeder, theta, optimum).v_pu[:, model.feeder.index["611"]]
    assert abs(mean[:, -1] - voltages).mean() < 1e-3
    assert (np.hypot(mean[:, :9], mean[:, 9:18]) <= model.feeder.rating_kva + 1e-9).all()
    assert ((mean[:, :9] >= 0) & (mean[:, :9] <= theta[:, -9:])).all()

    model.save(tmp_path / "model.sigp")
    for copy in (sigp.load(tmp_path / "model.sigp"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(theta, return_std=True), (mean, std))
    np.testing.assert_allclose(model.predict(theta[5]), mean[5], atol=1e-3)

    module, batch = model.to_torch(), torch.tensor(theta)
    exported = torch.export.export(module, (batch[:4],), dynamic_shapes=({0: torch.export.Dim("instants")},))
    np.testing.assert_allclose(exported.module()(batch), mean, atol=1e-3)
    assert torch.autograd.gradcheck(module, batch[[55, 70]].requires_grad_(), eps=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"method": "gp"}, {"method": "si-gp", "ard": True}, {"method": "si-gp"}, {"method": "rf-si-gp", "ard": True}],
)
@pytest.mark.parametrize("limit", [2500, 100])
def test_the_frozen_predictor_is_the_gpytorch_model(options, limit, opf, days, monkeypatch):
    monkeypatch.setattr(gp_model, "MAX_EXACT_ROWS", limit)
    fitted, freeze = [], paper._freeze
    monkeypatch.setattr(paper, "_freeze", lambda gp, offset: fitted.append((gp, offset)) or freeze(gp, offset))
    dataset = sigp.label(opf, days[0][:: 3 if limit == 100 else 8])
    dataset.jacobians[4] = np.nan
    with pytest.warns(sigp.SigpWarning, match="1 of the .* no derivative"):
        model = sigp.fit(dataset, **options, **few_features(options["method"]))
    assert ("local experts" in repr(model)) == (limit == 100 and options["method"] == "si-gp")
    (gp, offset), theta = fitted[1], days[1].to_numpy()
    mean, std = model.predict(theta, return_std=True, clip=False)
    with torch.no_grad():
        expected, variance = gp.predict(torch.tensor(theta))
    np.testing.assert_allclose(mean[:, 9:], expected.numpy() + offset, atol=2e-3)
    np.testing.assert_allclose(std[:, 9:], variance.sqrt(), rtol=1e-4, atol=1e-4)


def test_each_output_can_have_its_own_hyperparameters(dataset, days):
    shared, apart = (sigp.fit(dataset, method="gp", per_output=it).predict(days[1], True)[1] for it in (False, True))
    assert shared.filter(like="q_kvar").mean().nunique() == 1
    assert apart.filter(like="q_kvar").mean().nunique() == 9


def test_auto_has_the_opfs_own_value_and_jacobian_at_a_sample(dataset):
    module = sigp.fit(dataset).to_torch()
    for theta, values, jacobian in (dataset[0], dataset[11]):
        np.testing.assert_allclose(module(torch.tensor(theta)), values, atol=1e-6)
        np.testing.assert_allclose(torch.autograd.functional.jacobian(module, torch.tensor(theta)), jacobian, atol=1e-4)


@pytest.mark.parametrize("seed", [11, 12, 13])
@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
def test_auto_beats_the_nearest_taylor_step_on_other_feeders(seed):
    opf = sigp.OPF(random_feeder(seed, 30, odd=False, drop=0.05), 0.97, 1.03)
    seen, unseen = (
        sigp.synthetic_conditions(opf.feeder, seed=seed + it, hours=(7, 20), step_minutes=3) for it in (0, 100)
    )
    truth, even, active = sigp.label(opf, unseen), sigp.train(opf, seen, select="even"), sigp.train(opf, seen)
    step = taylor_step(sigp.label(opf, even.theta))
    taylor = errors([step(row) for row in truth.theta], truth.values)[1]
    assert errors(even.predict(truth.theta), truth.values)[1] < 0.75 * taylor
    assert errors(active.predict(truth.theta), truth.values)[1] < 0.5 * taylor


def test_auto_learns_curtailment():
    opf = sigp.OPF(random_feeder(0, 10, odd=False, drop=0.04), 0.97, 1.03)
    seen, unseen = (
        sigp.synthetic_conditions(opf.feeder, weather="sunny", seed=it, hours=(9, 17), step_minutes=5) for it in (0, 1)
    )
    for day in (seen, unseen):
        day.iloc[:, 18:] *= 1.4
    truth = sigp.label(opf, unseen)
    uncurtailed = np.hstack([np.minimum(truth.theta[:, 18:], opf.feeder.rating_kva)] * 2)
    active, reactive = errors(sigp.train(opf, seen).predict(truth.theta), truth.values)
    assert active < 0.2 * errors(uncurtailed, truth.values)[0]
    assert reactive < 3


@pytest.mark.parametrize(
    ("name", "select", "most"),
    [
        ("ieee123-heavy", "even", (1.2, 2.8)),
        ("ieee123-heavy", "active", (0.8, 2.0)),
        ("ieee123-light", "even", (0.02, 0.02)),
        ("ieee123-light", "active", (0.02, 0.02)),
    ],
)
def test_accuracy_and_calibration_on_the_measured_days(cases, name, select, most):
    case = cases(name)
    model = sigp.train(case.opf, case.days[0], select=select)
    for theta, optimum, limit, covered in zip(case.days, case.optima, most, ((95, 100), (90, 100)), strict=True):
        new = ~(theta[:, None] == model.theta).all(-1).any(-1)
        mean, std = model.predict(theta[new], return_std=True)
        active, reactive = errors(mean, optimum[new])
        assert (active <= 0.01, reactive <= limit) == (True, True)
        assert model.uncertain(theta).mean() < 0.02
        if name == "ieee123-heavy":
            miss, std = abs(mean - optimum[new])[:, 85:], std[:, 85:]
            assert covered[0] <= 100 * (miss <= 1.96 * std).mean() <= covered[1]
            assert (miss <= 1.96 * std).mean(axis=0).min() >= 0.8
            assert std.mean() <= 3 * miss.mean()


@pytest.mark.parametrize(
    ("name", "ours", "budget", "plain_budget", "share"),
    [("ieee123-light", "si-gp", 27, 27, 0.2), ("ieee123-heavy", "auto", 7, 112, 1)],
)
def test_sensitivities_beat_the_plain_gp(cases, name, ours, budget, plain_budget, share):
    case = cases(name)
    informed, plain = (
        errors(
            sigp.train(case.opf, case.days[0], size, method=it, select="even").predict(case.days[1]), case.optima[1]
        )[1]
        for it, size in ((ours, budget), ("gp", plain_budget))
    )
    assert informed < share * plain


@pytest.mark.parametrize("select", ["even", "active"])
def test_the_budget_counts_every_solve_and_those_without_a_flow_are_left_out(opf, days, select, monkeypatch):
    theta, solved, solve = np.vstack([days[0], 800 * days[0][:1]]), [], opf.solve
    monkeypatch.setattr(opf, "solve", lambda *args, **kwargs: solved.append(1) or solve(*args, **kwargs))
    with pytest.warns(sigp.SigpWarning, match="1 of the 9 instants solved are infeasible and have no setpoints"):
        model = sigp.train(opf, theta, 9, select=select)
    assert (len(solved), len(model.theta)) == (9, 8)
    assert model.uncertain(theta[-1])
    if select == "even":
        np.testing.assert_array_equal(model.theta, theta[:120:15])


def test_unlike_conditions_are_uncertain_and_have_wider_bands(model, days):
    usual = days[1].to_numpy()
    strange = usual[90:100] * np.r_[np.full(24, 2.0), np.ones(9)]
    assert model.uncertain(usual).mean() < 0.05
    assert model.uncertain(strange).all()
    assert model.predict(strange, True)[1].mean() > 3 * model.predict(usual[90:100], True)[1].mean()


def test_bands_widen_where_a_limit_binds_that_no_sample_shows():
    opf = sigp.OPF(scenarios.random_feeder(1, 35, 16), 0.97, 1.03)
    day = sigp.label(opf, sigp.synthetic_conditions(opf.feeder, weather="sunny", hours=(7, 20), step_minutes=10))
    free = sigp.power_flow(opf.feeder, day.theta, day.values).v_max_pu < 1.0299
    model, theta, best = sigp.train(opf, day.theta[free], 12, select="even"), day.theta[~free], day.values[~free]
    (mean, std), own = model.predict(theta, return_std=True), model.predictor.predict(theta, True, True)[1]
    worst = np.arange(len(theta)), abs(mean - best).argmax(axis=1)
    miss = abs(mean - best)[worst]
    assert np.mean(miss <= 1.96 * own[worst]) < 0.2
    assert np.median(1.96 * std[worst] / miss) > 0.5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(theta, True)[1], std)

    active = sigp.train(opf, day.theta[free], 12)  # its mixtures reach the limit that no row does
    assert sigp.power_flow(opf.feeder, active.theta, active.values).v_max_pu.max() == pytest.approx(1.03)


@pytest.mark.parametrize("seed", [300, 301, 302])
def test_bands_are_sharp_and_follow_the_error_on_a_feeder_that_they_were_not_fitted_on(seed):
    opf = sigp.OPF(scenarios.random_feeder(seed, 35, 16), 0.97, 1.03)
    seen, unseen = (
        sigp.synthetic_conditions(opf.feeder, seed=seed + it, hours=(7, 20), step_minutes=5) for it in (0, 9)
    )
    optimum = sigp.label(opf, unseen)
    mean, std = sigp.train(opf, seen).predict(optimum.theta, return_std=True)
    miss, std = abs(mean - optimum.values)[:, 16:], std[:, 16:]
    covered = (miss <= 1.96 * std).mean(axis=0)
    assert std.mean() < 3 * miss.mean()
    assert covered.mean() >= 0.9
    assert covered.min() >= 0.8
    narrow, wide = np.array_split(miss.sum(axis=1)[std.sum(axis=1).argsort()], 2)
    assert wide.mean() > 2 * narrow.mean()


def test_an_instants_bands_do_not_depend_on_the_others(model, days, monkeypatch):
    theta = days[1].to_numpy()
    together = model.predict(theta, return_std=True)[1]
    monkeypatch.setattr("sigp.surrogate.bands._BLOCK_CELLS", 1)
    np.testing.assert_allclose(model.predict(theta, return_std=True)[1], together, rtol=1e-4)


def test_the_probe_sizes_the_curtailment_that_a_cap_on_export_needs(opf, days):
    theta = days[0].to_numpy()[[60]] * np.r_[np.full(24, 0.1), np.ones(9)]
    setpoints = uncontrolled(opf.feeder, theta)
    export = -sigp.power_flow(opf.feeder, theta, setpoints).import_kw[0]
    for cap, expected in ((export - 50, 50), (export + 50, 0)):
        probe = Probe(opf.feeder, Limits(0.5, 1.5, max_export_kw=cap), theta[0], setpoints[0])
        assert probe(theta, setpoints, np.zeros(0, dtype=bool)).repair.max() == pytest.approx(expected, rel=0.1)


def test_active_choice_mixes_the_loads_of_one_row_with_the_solar_of_another(opf, days):
    rows, solar = days[0].to_numpy(), opf.feeder.solar
    samples = sigp.train(opf, rows, 20).theta
    same = samples[:, None] == rows
    assert same[..., : solar.start].all(axis=2).any(axis=1).all()
    assert (samples[:, solar] <= opf.feeder.supply.peak_kw).all()
    assert not same.all(axis=2).any(axis=1).all()


def test_bands_need_no_opf_and_span_the_rating_where_there_is_no_power_flow(model, days, monkeypatch):
    monkeypatch.setattr(sigp.OPF, "solve", None)
    std = model.predict(1e3 * days[1].to_numpy()[:2], return_std=True)[1]
    np.testing.assert_array_equal(std, np.tile(model.feeder.rating_kva, (2, 2)))
    assert model.predict(days[1].to_numpy()[:0], return_std=True)[1].shape == (0, 18)


def test_extending_a_model_makes_it_exact_there(model, days, optimum):
    worst = abs(model.predict(days[1].to_numpy()) - optimum).sum(axis=1).argmax()
    extended = model.extend(days[1].iloc[[worst]])
    assert (len(model.theta), len(extended.theta)) == (20, 21)
    np.testing.assert_allclose(extended.predict(days[1].iloc[worst]), optimum[worst], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_identical_rows_train_without_trouble(opf, days, method):
    theta = days[0].to_numpy()[[60] * 5]
    mean, std = sigp.train(opf, theta, 4, method=method, **few_features(method)).predict(theta[0], True)
    np.testing.assert_allclose(mean, opf.solve(theta[0]).setpoints, atol=0.01)
    assert np.isfinite(std).all()


def test_a_data_frame_is_matched_by_name_and_gives_a_data_frame(model, days):
    predicted = model.predict(days[1].iloc[:, ::-1])
    expected = pd.DataFrame(model.predict(days[1].to_numpy()), days[1].index, model.feeder.setpoint_names)
    pd.testing.assert_frame_equal(predicted, expected)
    with pytest.raises(sigp.InputError, match='lack the column "load_kw:611"'):
        model.predict(days[1].iloc[:, 1:])


def test_training_leaves_global_state_alone(opf, days):
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    sigp.train(opf, days[0], 5, method="rf-si-gp", features=50)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert (torch.get_default_dtype(), torch.get_num_threads()) == (torch.float32, before[2])


@pytest.mark.parametrize("cause", ["truncated", "damaged", "newer", "not a sigp model"])
def test_a_bad_model_file_names_its_cause(model, dataset, tmp_path, cause):
    path = tmp_path / "model.sigp"
    model.save(path)
    whole = path.read_bytes()
    if cause == "newer":
        write_archive(path, "sigp model", 99, *read_archive(path, "sigp model", 98))
    elif cause == "not a sigp model":
        dataset.save(path)
    else:
        path.write_bytes(whole[:-100] if cause == "truncated" else whole[:-1] + bytes([whole[-1] ^ 1]))
    with pytest.raises(sigp.InputError, match=f"model.sigp: .*{cause}"):
        sigp.load(path)


@pytest.mark.parametrize("name", ["auto", "si-gp", "rf-si-gp", "experts"])
def test_model_files_of_format_1_still_predict_the_same(name):
    model, expected = (
        sigp.load(DATA / f"v1-{name}.sigp"),
        pd.read_csv(DATA / "v1-predictions.csv", index_col=0).loc[name],
    )
    theta = 1.1 * model.theta[1:2]
    np.testing.assert_allclose(np.ravel(model.predictor.predict(theta, True, True)), expected, rtol=1e-4, atol=1e-6)
    mean, std = model.predict(theta[0], return_std=True)
    np.testing.assert_allclose(mean, expected.iloc[: len(mean)], rtol=1e-4, atol=1e-6)
    assert (std >= 0.999 * expected.iloc[len(mean) :] - 1e-6).all()


def test_dataset_files_of_format_1_still_open():
    dataset = sigp.load_dataset(DATA / "v1.dataset")
    solution = sigp.OPF(dataset.feeder, dataset.limits.v_min, dataset.limits.v_max).solve(
        dataset.theta[2], targets=dataset.outputs
    )
    np.testing.assert_allclose(dataset.values[2], solution.values, atol=1e-6)
    np.testing.assert_allclose(dataset.jacobians[2], solution.sensitivities, atol=1e-6)
