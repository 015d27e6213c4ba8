"""The linearized power flow, against central differences of the power flow itself."""

import numpy as np
import pytest

import sigp
from sigp.numerics.tangent import Response
from sigp.opf.physics import tangent_at
from tests.circuits import write_script
from tests.feeders import random_feeder, random_instant, with_random_limits

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def check(feeder, theta):
    def read(change):
        flow = sigp.power_flow(feeder, theta + np.pad(change[:loads], (0, len(theta) - loads)), point + change[loads:])
        kva = flow.flow_kw + 1j * flow.flow_kvar
        kva[0] = feeder.at_terminal(kva[0], flow.source_pu)
        return flow.v_pu, kva, flow.phase_kva, flow.loading_percent[np.isfinite(feeder.rated_a)] / 100

    loads, point = feeder.solar.start, np.outer([0.5, -0.2], feeder.rating_kva).ravel()
    tangent, step = tangent_at(feeder, theta, point), 1e-4 * feeder.rating_kva.mean()
    change = np.random.default_rng(0).standard_normal(loads + len(point))
    for rows, ahead, behind in zip(tangent[2:], read(step * change), read(-step * change), strict=True):
        expected, response = (ahead - behind) / (2 * step), Response.of((tangent, [rows.real, rows.imag]))
        for found in ((response @ change[:, None])[:, 0], response.dense() @ change):
            assert found == pytest.approx(np.r_[expected.real, expected.imag], abs=1e-4 * abs(expected).max(initial=0))


@pytest.mark.parametrize("seed", range(6))
def test_a_feeders_slopes_are_those_of_its_power_flow(seed):
    feeder = with_random_limits(random_feeder(seed), seed).feeder
    check(feeder, theta := random_instant(feeder, np.random.default_rng(seed)))
    assert tangent_at(feeder, 1e4 * theta, np.zeros(len(feeder.setpoint_names))) is None


@pytest.mark.parametrize("seed", range(8))
def test_a_circuits_slopes_are_those_of_its_power_flow(seed, tmp_path):
    circuit = sigp.read_feeder(write_script(tmp_path, seed, ratings=seed % 2, controls=seed > 3), phases=True)
    demand, settings = circuit.demand, list(circuit.settings.values())
    check(circuit, np.r_[0.6 * demand.kw, 0.6 * demand.kvar, circuit.rating_kva, settings])
