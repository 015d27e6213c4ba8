import pickle

import numpy as np
import pytest
import torch

import sigp
from sigp.curves.batch import BatchFlow
from sigp.grid.conditions import with_own_settings
from sigp.grid.curves import on_ratings
from tests.circuits import write_script
from tests.conditions.networks import street
from tests.curves.test_flow import NARROW, line, sunny, table_of
from tests.feeders import changed, random_feeder, random_instant

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module", params=["feeder", "limited", "circuit", "narrow laws", "generators"])
def case(request, tmp_path_factory):
    """A grid whose theta has every kind of entry, and two instants."""
    folder, rng = tmp_path_factory.mktemp("case"), np.random.default_rng(0)
    if request.param in ("feeder", "limited"):
        grid = random_feeder(3, 9)
        if request.param == "limited":
            grid = changed(grid, min_pf=0.98 * (grid.inverter_kva > 0), source_x_ohm=np.eye(9)[0] * grid.x_ohm.max())
        theta = np.array([random_instant(grid, rng, sun) for sun in (0.3, 1.4)])
        grid = grid.with_conditions(["source_pu", "gen_kw:b2", "gen_kvar:b4"])
    else:
        narrow = request.param == "narrow laws"
        script = write_script(folder, 1 + narrow, 7, bands=narrow, ratings=narrow)
        grid = sigp.read_feeder(street(folder) if request.param == "generators" else script, phases=True)
        theta, grid = sunny(grid, 0.2, 1.08), grid.with_conditions(grid.possible_conditions)
    return grid, with_own_settings(theta, grid)


@pytest.mark.parametrize("control", ["setpoints", "curves"])
def test_gradcheck(case, control):
    grid, theta = case
    table, layer = table_of(grid, NARROW), sigp.FlowLayer(grid)
    flow = sigp.power_flow(grid, theta, curves=table)
    given = {"setpoints": flow.setpoints, "curves": table.to_numpy()}[control]
    theta, given, size = torch.tensor(theta), torch.tensor(given), grid.rating_kva.sum()
    for name, it in zip(("v_pu", "import_kw", "loss_kw", "setpoints"), layer(theta, **{control: given}), strict=False):
        np.testing.assert_allclose(it, getattr(flow, name), rtol=0, atol=1e-7 * (1 if name == "v_pu" else size))

    def relative(of_theta, of_control):
        """Everything of about the same size, so that one tolerance tests every entry."""
        moved = (it + change * (it.abs() + 0.1) for it, change in ((theta, of_theta), (given, of_control)))
        found = layer(next(moved), **{control: next(moved)})
        return found.v_pu[:, ::4], found.import_kw / size, found.loss_kw / size, found.setpoints / size

    changes = [torch.zeros_like(it, requires_grad=True) for it in (theta, given)]
    assert torch.autograd.gradcheck(relative, changes, eps=1e-5, atol=2e-6, rtol=1e-4, nondet_tol=1e-9)


def test_float32_and_a_row_without_a_flow():
    layer = pickle.loads(pickle.dumps(sigp.FlowLayer(feeder := line(0.3))))
    theta = torch.tensor([[20, 0, 5, 0, 30, 30], [5000, 0, 0, 0, 0, 0], [9, 9, 0, 0, 90, 90.0]], requires_grad=True)
    curves = torch.tensor(on_ratings(NARROW, feeder.rating_kva), dtype=torch.float32, requires_grad=True)
    with pytest.warns(sigp.SigpWarning, match="no power flow at row 1 of the batch"):
        flow = layer(theta, curves=curves)
    assert (flow.v_pu.dtype, flow.converged.tolist()) == (torch.float32, [True, False, True])
    assert flow.v_pu[1].isnan().all()
    found = torch.autograd.grad(flow.loss_kw.square().nansum(), (theta, curves))
    wanted = torch.autograd.grad(layer(theta[::2].double(), curves=curves).loss_kw.square().sum(), (theta, curves))
    torch.testing.assert_close(found, wanted)
    assert wanted[1].abs().max() > 0


def test_leading_axes_broadcast():
    layer, shares = sigp.FlowLayer(feeder := line(0.3)), np.linspace(0.5, 1, 3)[:, None, None, None]
    theta = torch.tensor([[20, 0, 5, 0, 30, 30], [9, 9, 0, 0, 190, 90.0]], dtype=torch.float64)
    curves = torch.tensor(np.array([on_ratings(NARROW, it * feeder.rating_kva)[None] for it in shares.ravel()]))
    flow = layer(theta, curves=curves)
    assert flow.v_pu.shape == (3, 2, 3)
    torch.testing.assert_close(flow.v_pu[2, 1], layer(theta[1], curves=curves[2, 0]).v_pu)
    np.testing.assert_allclose(layer(theta).v_pu, sigp.power_flow(feeder, theta.numpy()).v_pu)
    assert layer(theta[:0], torch.zeros(4)).v_pu.shape == (0, 3)
    with pytest.raises(sigp.InputError, match='inverter "far", v2_pu'):
        layer(theta, curves=curves[..., [1, 0, *range(2, 12)]])
    with pytest.raises(sigp.InputError, match="does not fit conditions"):
        layer(theta, torch.zeros(3, 4))


def test_a_start_from_other_flows_leads_to_the_same(case):
    grid, theta = case
    batch, table = BatchFlow(grid, np.arange(3)), np.zeros(2, int)
    before, after = (on_ratings(NARROW, it * grid.rating_kva)[None] for it in (1.0, 0.8))
    warm = batch.follow(theta, after, table, start=batch.follow(theta, before, table).flows.readings)
    np.testing.assert_allclose(warm.watched, batch.follow(theta, after, table).watched, rtol=0, atol=1e-8)
