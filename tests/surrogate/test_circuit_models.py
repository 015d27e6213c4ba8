from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import sigp
from experiments.common import rivals
from experiments.common.measures import error
from sigp.gp import model as gp_model
from sigp.opf import batch
from sigp.surrogate import paper
from tests.circuits import write_script
from tests.opf.test_labelling import assert_same
from tests.surrogate.test_model import METHODS, few_features

DATA = Path(__file__).parents[1] / "data"
TAP_STEP = 0.00625
ALONE = sigp.Workers(jobs=1)

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module")
def opf(tmp_path_factory):
    return sigp.OPF(sigp.read_feeder(write_script(tmp_path_factory.mktemp("script"), 2, 6), phases=True), 0.96, 1.04)


def day(circuit, seed, taps):
    """With moving taps, each regulator is up to two steps from its own position."""
    table = sigp.synthetic_conditions(circuit, seed=seed, hours=(7, 19), step_minutes=10)
    if taps == "moving":
        names = [name for name in circuit.settings if name.startswith("tap:reg")]
        table[names] += TAP_STEP * np.random.default_rng(seed).integers(-2, 3, (len(table), len(names)))
    return table.to_numpy()


@pytest.fixture(scope="module")
def labelled(opf):
    """A few instants of one day, and all of another."""
    return {
        taps: [sigp.label(opf, day(opf.feeder, seed, taps)[::step], workers=ALONE) for seed, step in ((1, 4), (2, 1))]
        for taps in ("fixed", "moving")
    }


@pytest.mark.parametrize("taps", ["fixed", "moving"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_learns_a_circuit_survives_its_file_and_runs_in_torch(method, taps, labelled, tmp_path):
    seen, unseen = labelled[taps]
    model = sigp.fit(seen, method=method, **few_features(method))
    mean, std = model.predict(unseen.theta, return_std=True)
    assert error(mean, unseen.values) < {"auto": 3, "si-gp": 10, "rf-si-gp": 10}.get(method, 20)
    p, q = np.hsplit(mean, 2)
    assert ((p >= 0) & (p <= unseen.theta[:, seen.feeder.solar])).all()
    assert (np.hypot(p, q) <= seen.feeder.rating_kva + 1e-9).all()

    model.save(tmp_path / "model.sigp")
    copy = sigp.load(tmp_path / "model.sigp")
    assert (copy.feeder, copy.limits) == (seen.feeder, seen.limits)
    np.testing.assert_array_equal(copy.predict(unseen.theta, return_std=True), (mean, std))
    np.testing.assert_allclose(copy.to_torch()(torch.tensor(unseen.theta)), mean, atol=1e-3)


def test_auto_chooses_its_samples_among_moving_taps_and_has_the_opfs_slopes_in_them(opf, labelled):
    model, unseen = sigp.train(opf, day(opf.feeder, 1, "moving"), 20, workers=ALONE), labelled["moving"][1]
    samples, taps = sigp.label(opf, model.theta), slice(opf.feeder.solar.stop, None)
    taylor = np.array([*map(rivals.taylor_step(samples), unseen.theta)])
    assert error(model.predict(unseen.theta), unseen.values) < 0.2 * error(taylor, unseen.values)
    theta, _, jacobian = samples[abs(samples.jacobians[..., taps]).sum(axis=(1, 2)).argmax()]
    assert abs(jacobian[:, taps]).max() > 1e3
    slopes = torch.autograd.functional.jacobian(model.to_torch(), torch.tensor(theta))
    np.testing.assert_allclose(slopes, jacobian, rtol=1e-4, atol=1e-4)


def test_frozen_local_experts_measure_taps_as_the_gpytorch_model_does(labelled, monkeypatch, tmp_path):
    monkeypatch.setattr(gp_model, "MAX_EXACT_ROWS", 100)
    fitted, freeze, (seen, unseen) = [], paper._freeze, labelled["moving"]
    monkeypatch.setattr(paper, "_freeze", lambda gp, offset: fitted.append((gp, offset)) or freeze(gp, offset))
    sigp.fit(seen, method="si-gp").save(tmp_path / "model.sigp")
    model, (gp, offset) = sigp.load(tmp_path / "model.sigp"), fitted[1]
    scales, mean = model.predictor.parts[1].scales, model.predict(unseen.theta)
    assert scales.max() > 100
    with torch.no_grad():
        expected = gp.predict(torch.tensor(unseen.theta * scales))[0].numpy() + offset
    np.testing.assert_allclose(np.hsplit(model.predict(unseen.theta, clip=False), 2)[1], expected, atol=2e-3)
    np.testing.assert_allclose(model.to_torch()(torch.tensor(unseen.theta)), mean, atol=1e-3)


def test_the_rivals_find_the_solar_before_the_taps(opf, labelled):
    theta, optimum, _ = labelled["moving"][0][9]
    pv = pd.Series(theta, opf.feeder.theta_names).filter(like="pv_kw:").to_numpy()
    np.testing.assert_array_equal(rivals.no_control(opf.feeder)(theta), np.r_[pv, 0 * pv])
    np.testing.assert_allclose(rivals.taylor_step(labelled["moving"][0])(theta), optimum, atol=1e-4)


def test_a_circuits_dataset_is_saved_reopened_and_extended(opf, labelled, tmp_path):
    whole = labelled["moving"][0]
    sigp.label(opf, whole.theta[:12]).save(tmp_path / "labels")
    reopened = sigp.load_dataset(tmp_path / "labels").extend(whole.theta[12:])
    assert_same(reopened, whole)
    np.testing.assert_array_equal(reopened.to_torch()[3][2], whole.jacobians[3])


def test_worker_processes_give_the_labels_of_one_process(opf, labelled, monkeypatch):
    monkeypatch.setattr(batch, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr(batch, "_CHUNK", 8)
    whole, solved_here, solve = labelled["moving"][1], [], opf.solve
    monkeypatch.setattr(opf, "solve", lambda *args, **kwargs: solved_here.append(1) or solve(*args, **kwargs))
    assert_same(sigp.label(opf, whole.theta, workers=sigp.Workers(jobs=2)), whole)
    assert len(solved_here) == 8


def test_a_dask_cluster_gives_the_labels_of_one_process(opf, labelled, monkeypatch):
    distributed, whole = pytest.importorskip("distributed"), labelled["moving"][1]
    monkeypatch.setattr(batch, "_CHUNK", 8)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        labels = sigp.label(opf, whole.theta, workers=sigp.Workers(scheduler=cluster.scheduler_address))
    assert_same(labels, whole)


@pytest.mark.parametrize("name", ["auto", "experts"])
def test_model_files_of_format_2_still_predict_the_same(name):
    model, expected = sigp.load(DATA / f"v2-{name}.sigp"), pd.read_csv(DATA / "v2-predictions.csv", index_col=0)
    assert model.feeder == sigp.read_feeder(DATA / "v1-circuit.json")
    predicted = model.predictor.predict(model.theta[:2].mean(axis=0)[None], True, True)  # before any widening
    np.testing.assert_allclose(np.ravel(predicted), expected.loc[name], rtol=1e-4, atol=1e-6)


def test_dataset_files_of_format_2_still_open():
    dataset = sigp.load_dataset(DATA / "v2.dataset")
    opf = sigp.OPF.within(dataset.feeder, dataset.limits)
    for theta, values, jacobian in dataset:
        solution = opf.solve(theta, targets=dataset.outputs)
        np.testing.assert_allclose(values, solution.values, rtol=2e-5, atol=1e-5)  # its release broke ties otherwise
        np.testing.assert_allclose(jacobian, solution.sensitivities, rtol=1e-4, atol=2e-4)
    assert (len(dataset), opf.solve(dataset.infeasible[0]).status) == (8, "infeasible")
