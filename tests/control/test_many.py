import copy
import pickle

import numpy as np
import pytest

import sigp
from sigp.control import many
from sigp.grid.results import SUMMARY
from sigp.opf import cluster
from sigp.solver.stepping import STRETCH

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.fixture(scope="module", params=["feeder", "circuit with a model"])
def case(request, opf):
    """A problem, rows with jumps, repeats and bad ones, and the status and numbers of a step for each."""
    feeder = opf.feeder if request.param == "feeder" else sigp.read_feeder("ieee13", phases=True)
    theta = sigp.synthetic_conditions(feeder, days=2, seed=3).to_numpy()[: 4 * STRETCH + 90].copy()
    problem = opf if request.param == "feeder" else sigp.train(sigp.OPF(feeder), theta[:1440:60], 6)
    theta[700:760] = np.random.default_rng(0).permutation(theta)[:60]
    theta[[STRETCH - 1, 900]] = theta[[STRETCH, 899]]
    theta[[0, 40, 2 * STRETCH - 1, 2 * STRETCH, 3 * STRETCH + 1], 0] = np.nan
    controller = sigp.Controller(problem)
    steps = [controller.step(row) for row in theta]
    numbers = np.array([[*it.setpoints, *(getattr(it, name) for name in SUMMARY)] for it in steps])
    return problem, theta, [it.status for it in steps], numbers


@pytest.fixture
def local_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    return lambda workers: distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options)


def assert_as_steps(case, workers, cuts):
    problem, theta, statuses, numbers = case
    controller = sigp.Controller(problem)
    tables = [controller.run(rows, workers=workers) for rows in np.split(theta[:-1], cuts)]
    assert [status for it in tables for status in it.status] == statuses[:-1]
    assert statuses.count("invalid") == 5
    np.testing.assert_array_equal(np.vstack([it.drop(columns="status") for it in tables]), numbers[:-1])
    np.testing.assert_array_equal(controller.step(theta[-1]).setpoints, numbers[-1, : -len(SUMMARY)])


@pytest.mark.parametrize(
    ("jobs", "cuts"), [(1, [300]), (2, []), (2, [1, 300, 3 * STRETCH + 7]), (2, [STRETCH, 3 * STRETCH])]
)
def test_run_gives_the_answers_of_steps_bit_for_bit(case, jobs, cuts):
    assert_as_steps(case, sigp.Workers(jobs), cuts)


def test_so_does_a_cluster(case, local_cluster, monkeypatch):
    monkeypatch.setattr(many, "_STRETCHES_A_JOB", 2)
    with local_cluster(2) as workers:
        assert_as_steps(case, sigp.Workers(scheduler=workers.scheduler_address), [100])


def test_a_cluster_without_workers_says_so(opf, days, local_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 0.2)
    with local_cluster(0) as empty, pytest.raises(sigp.InputError, match="has no workers"):
        sigp.Controller(opf).run(np.tile(days[0], (5, 1)), workers=sigp.Workers(scheduler=empty.scheduler_address))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_keeps_the_options_and_has_no_history(case, duplicate):
    problem, theta, *_ = case
    controller = sigp.Controller(problem, gap=0.01, out_of_service=problem.feeder.inverters[:1])
    first = controller.run(theta[600:620])
    assert duplicate(controller).run(theta[600:620]).equals(first)
