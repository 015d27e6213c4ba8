"""A model as a torch module in float32, and in ONNX."""

import numpy as np
import pytest
import torch

import sigp
from sigp.gp import model as gp_model


@pytest.fixture(scope="module")
def dataset(opf, days):
    return sigp.label(opf, days[0][::4])


def fitted(name, dataset, monkeypatch):
    if name == "experts":
        monkeypatch.setattr(gp_model, "MAX_EXACT_ROWS", 100)
    options = {"features": 100} if name.startswith("rf") else {}
    return sigp.fit(dataset, method="si-gp" if name == "experts" else name, **options)


@pytest.mark.parametrize("name", ["auto", "gp", "si-gp", "rf-si-gp", "experts"])
def test_float32_and_onnx_give_the_models_answers_at_its_samples_and_elsewhere(
    name, dataset, days, monkeypatch, tmp_path
):
    model = fitted(name, dataset, monkeypatch)
    theta = torch.tensor(np.vstack([dataset.theta, days[1]]), dtype=torch.float32, requires_grad=True)
    expected = model.predict(theta.detach().double().numpy())
    module = torch.nn.Sequential(model.to_torch()).float().eval()
    found, exact = module(theta), model.to_torch()(theta.double())
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found.detach(), expected, atol=2e-3)
    torch.testing.assert_close(*(torch.autograd.grad(it.sum(), theta) for it in (found, exact)))

    if name in ("rf-si-gp", "experts"):  # an export takes seconds, and these two add little to the graph
        return
    runtime, path = pytest.importorskip("onnxruntime"), tmp_path / "model.onnx"
    if torch.__version__ < "2.7":
        pytest.skip("torch 2.6's ONNX exporter fails on these modules")
    torch.onnx.export(
        module, (theta.detach()[:4],), path, dynamo=True, dynamic_shapes=({0: "instants"},), verbose=False
    )
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for rows in (slice(None), slice(1)):
        (answer,) = session.run(None, {"input": theta.detach().numpy()[rows]})
        np.testing.assert_allclose(answer, expected[rows], atol=2e-3)
