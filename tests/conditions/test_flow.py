"""The source's voltage and generators' power in theta, and in the power flow."""

import pickle

import numpy as np
import pytest

import sigp
from sigp.formats.opendss.script.engine import converge, run_script
from tests.conditions.networks import EXTRA, instants, read_street, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")
both_models = pytest.mark.parametrize("phases", [False, True], ids=["balanced", "phases"])


def by_opendss(script, row):
    """The voltage at the street's end, and the import."""
    with run_script(script) as dss:
        dss.Text.Commands(
            f"""edit vsource.source pu={row["source_pu"]}
            edit load.end kw={row["load_kw:end"]} kvar={row["load_kvar:end"]}
            edit pvsystem.end irradiance={row["pv_kw:end"] / 28}
            edit generator.mid kw={row["gen_kw:mid"]} kvar={row["gen_kvar:mid"]}
            edit storage.end kw={row["gen_kw:end"]}
            set maxiterations=200"""
        )
        assert converge(dss)
        dss.Circuit.SetActiveBus("end")
        return dss.Bus.puVmagAngle()[0], -dss.Circuit.TotalPower()[0]


@both_models
def test_the_flow_is_that_of_opendss(tmp_path, phases):
    grid = read_street(script := street(tmp_path), phases)
    flow = sigp.power_flow(grid, rows := instants(grid))
    v_pu, import_kw = np.array([by_opendss(script, row) for _, row in rows.iterrows()]).T
    assert flow.v_pu[:, -1] == pytest.approx(v_pu, abs=1e-7)
    assert -flow.export_kw == pytest.approx(import_kw, abs=1e-4)


@both_models
def test_theta_grows_only_when_asked_and_by_the_grids_own_values(tmp_path, phases):
    grid = read_street(street(tmp_path), phases)
    wider, plain = grid.with_conditions(EXTRA[::-1]), instants(grid).drop(columns=EXTRA)
    assert wider.theta_names == (*grid.theta_names, *EXTRA[::-1]) and grid.theta_names[-1] == "pv_kw:end"
    own = [0, 1, 5, 1.01] if phases else [0, 0, 0, 1.01]  # a balanced equivalent has the generator in its load
    assert list(wider.optional_conditions.values()) == pytest.approx(own, abs=1e-6)
    assert wider != grid and pickle.loads(pickle.dumps(wider)) == wider
    assert wider.without_inverters(["end"]).extra_conditions == wider.extra_conditions
    for given in (plain, plain.to_numpy()):
        assert sigp.power_flow(wider, given).v_pu == pytest.approx(sigp.power_flow(grid, plain).v_pu, abs=1e-12)


@both_models
def test_what_cannot_be_honoured_is_refused(tmp_path, phases):
    grid = read_street(street(tmp_path), phases)
    rows = instants(grid)
    with pytest.raises(sigp.InputError, match=r'"source_pu".*with_conditions'):
        sigp.LinearizedOPF(sigp.OPF(grid)).solve(rows.iloc[0])
    with pytest.raises(sigp.InputError, match='cannot take "gen_kw:bar"'):
        sigp.power_flow(grid, rows.assign(**{"gen_kw:bar": 1.0}))
    with pytest.raises(sigp.InputError, match=r'"source_pu": 230\.0 is out of range'):
        sigp.power_flow(grid, rows.assign(source_pu=230.0))


def test_a_generator_may_be_named_with_its_kind_and_must_be_if_two_share_a_name(tmp_path):
    circuit = sigp.read_feeder(street(tmp_path, "new generator.end bus1=end kv=.4 kw=1"), phases=True)
    assert circuit.generation.names == ("mid", "storage.end", "generator.end")
    assert circuit.with_conditions(["gen_kw:Generator.Mid"]).extra_conditions == ("gen_kw:mid",)
