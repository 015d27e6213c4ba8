import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from experiments import hosting_capacity
from experiments.benchmarks import controller, labels, likelihood, models, prediction
from experiments.common import rivals, traces
from experiments.common.scenarios import scenario
from tests.feeders import shared
from tools import fit_bands

SMALL = {"case": "small", "step": 20}
OURS = {**SMALL, "seeds": 1, "features": 20, "epochs": 5}
TINY = {
    "surface": ({"points": 4, "path_step": 120}, ["01"]),
    "two_parameters": ({"step": 120}, ["02", "03", "04"]),
    "accuracy": ({**SMALL, "samples": 4, "features": 20, "per_output": False}, ["05", "06", "07", "08"]),
    "training_size": ({**SMALL, "sizes": "4", "features": 20}, ["09", "10"]),
    "random_features": ({**SMALL, "samples": 4, "features": "20", "timed_sizes": "4", "timed_features": 20}, ["11"]),
    "clusters": ({**SMALL, "clusters": 3, "left_out": 1, "tests_each": 2, "inverter": 1, "per_output": False}, ["12"]),
    "stress": ({**SMALL, "sample_every": 14, "features": 20}, ["13"]),
    "sample_efficiency": ({**OURS, "budgets": "4"}, ["14"]),
    "gap_latency": ({**OURS, "budget": 4}, ["15"]),
    "sensors": ({"cases": "small", "counts": "0,1", "step": 40}, ["16"]),
}

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.fixture
def synthetic(tmp_path_factory, monkeypatch):
    """No measured data, and one cache for all scripts."""
    monkeypatch.chdir(tmp_path_factory.getbasetemp())
    monkeypatch.setenv("SIGP_DATA", "nowhere")


@pytest.mark.parametrize("name", TINY)
def test_each_script_writes_its_figures_and_numbers_and_calls_synthetic_data_so(name, synthetic, tmp_path, monkeypatch):
    (options, expected), marks, save = TINY[name], [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda it, path, dpi: marks.append(it.get_supxlabel()) or save(it, path, dpi=20)
    )
    import_module(f"experiments.{name}").main(**options, out=tmp_path)
    pictures = sorted(tmp_path.glob("*.png"))
    assert [it.name[:2] for it in pictures] == expected
    assert marks == ["Synthetic data"] * len(expected)
    for picture in pictures:
        assert pd.read_csv(picture.with_suffix(".csv")).select_dtypes("number").notna().any().all()


def test_make_figures_runs_every_script():
    assert " ".join(TINY) in (Path(__file__).parents[2] / "Makefile").read_text()


def test_measured_days_follow_the_papers_protocol():
    shared("data", "microgrid.tar.gz")
    feeder = scenario("light").opf.feeder
    peaks = traces.day(feeder, 0).max(axis=0)
    assert (traces.is_measured(), len(feeder.inverters)) == (True, 17)
    np.testing.assert_allclose(peaks[:118], feeder.load_kw[1:])
    np.testing.assert_allclose(peaks[236:], 0.5 * feeder.load_kw[feeder.inverter_kva > 0])


def test_fitting_the_bands_improves_them_and_writes_weights_of_the_stored_shapes(synthetic, tmp_path):
    trial = fit_bands.trial(scenario("small", step=10), 0)
    before, after = (fit_bands.fit([trial], steps) for steps in (1, 40))
    assert fit_bands.loss(trial, after) < 0.5 * fit_bands.loss(trial, before)
    fit_bands.write(after, tmp_path / "bands.json")
    new, stored = (json.loads(it.read_text()) for it in (tmp_path / "bands.json", fit_bands.WEIGHTS))
    assert {name: np.shape(it) for name, it in new.items()} == {name: np.shape(it) for name, it in stored.items()}


def test_the_cvxpy_rival_solves_the_same_problem(synthetic):
    opf, day, _ = scenario("heavy", step=130)
    np.testing.assert_allclose(rivals.cvxpy_opf(opf)(day[3]), opf.solve(day[3]).setpoints, atol=0.5)


def test_the_bilevel_answer_holds_in_the_real_opf():
    delivered, loading, really_delivered, real_loading = hosting_capacity.main(samples=15, steps=60)
    assert (delivered, loading) == pytest.approx((really_delivered, real_loading), rel=0.005)
    assert real_loading == pytest.approx(hosting_capacity.MAX_KVA, rel=0.02)


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="the benchmarks read memory from /proc")
def test_the_benchmarks_run(synthetic, monkeypatch):
    for module in (labels, likelihood):
        monkeypatch.setattr(module, "in_fresh_process", lambda function, *arguments: function(*arguments))
    tables = [
        labels.main("small", "40", step=100),
        likelihood.main(4, 6),
        models.main("small", "auto even 5", budget=5, feeders=1, stress="", step=20, days=0),
        prediction.main("small", "auto", budget=5, step=20),
        controller.main("light", budget=3, steps=10, step=200).iloc[:6],
    ]
    assert all(np.isfinite(it.to_numpy(float)).all() for it in tables)
    assert tables[1].loc["log likelihood", "stock / sigp"] == pytest.approx(1)
