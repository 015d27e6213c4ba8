"""What happens past a size, shown on a small circuit with the sizes lowered."""

import numpy as np
import pytest
import torch

import sigp
from experiments.common.closed_loop import close_loop
from tests.control.sensors.days import ONE, two_days
from tests.feeders import errors

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.fixture(scope="module")
def case():
    circuit = sigp.read_feeder("ieee13", phases=True)
    return sigp.OPF(circuit, 0.9, 1.1), *two_days(circuit, 30)


def test_past_a_size_a_model_learns_from_values_and_serves_as_any_other(case, monkeypatch, tmp_path):
    opf, history, day = case
    monkeypatch.setattr("sigp.surrogate.fitting._LARGEST_JACOBIAN", 100)
    monkeypatch.setattr("sigp.report.running._MOST_LINEARIZED", 100)
    monkeypatch.setattr("sigp.phases.physics.differentiate", None)
    with pytest.warns(sigp.SigpWarning, match="values alone"):
        model = sigp.train(opf, history, 12, targets="v_pu:675.1", sensors={"import_kw": 10.0}, workers=ONE)
    model.extend(day.iloc[[20]], workers=ONE).save(tmp_path / "model.sigp")
    model, theta = sigp.load(tmp_path / "model.sigp"), day.to_numpy()
    np.testing.assert_allclose(model.predict(model.theta), model.values, atol=1e-3)
    np.testing.assert_allclose(model.to_torch()(torch.tensor(theta)), model.predict(theta), atol=1e-3)
    best = np.array([opf.solve(it, jacobian=False).setpoints for it in theta])
    constant = np.tile(model.values[:, :-1].mean(axis=0), (len(theta), 1))
    assert errors(model.predict(theta)[:, :-1], best)[1] < 0.7 * errors(constant, best)[1]

    (report := sigp.evaluate(model, day.iloc[::8], workers=ONE)).save(tmp_path)
    assert "linearized" not in report.metrics["strategies"]
    assert all(it in (tmp_path / "report.html").read_text("utf-8") for it in ("without Jacobians", "is left out"))
    with pytest.raises(sigp.SigpError, match="values alone"):
        next(iter(close_loop(model, day, 0.01)))[1].estimate.setpoint_covariance  # noqa: B018


@pytest.mark.parametrize(
    ("work", "remedy"),
    [
        (lambda opf, day: opf.solve(day.iloc[0]), "jacobian=False"),
        (lambda opf, day: sigp.label(opf, day), "fewer instants"),
        (lambda opf, day: sigp.train(opf, day), "Lower the budget"),
        (lambda opf, day: sigp.train(opf, day, method="si-gp"), '"auto"'),
        (lambda opf, day: sigp.OPFLayer(opf)(torch.tensor(day.to_numpy(), requires_grad=True)), "no_grad"),
        (lambda opf, day: sigp.evaluate(opf, day), "--instants"),
    ],
)
def test_what_memory_cannot_hold_is_refused_before_any_solve(work, remedy, case, monkeypatch):
    monkeypatch.setattr("sigp.support.memory.machine_bytes", lambda: 1000)
    monkeypatch.setattr("sigp.phases.physics.CircuitPhysics.__init__", None)
    with pytest.raises(sigp.InputError, match=f"GB of memory.*{remedy}"):
        work(sigp.OPF(case[0].feeder), case[1])
