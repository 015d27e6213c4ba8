import copy
import warnings

import numpy as np
import pytest

import sigp
from sigp.grid.conditions import nominal_theta

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore", "error:::sigp", "ignore::sigp.SigpWarning")

ZERO_SEQUENCE = {"vk0_percent": 5, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0.1, "si0_hv_partial": 0.9}


def read(net, **options):
    return sigp.read_feeder(net, phases=True, **options)


def add_line(net, start, end, km, **options):
    return pp.create_line_from_parameters(
        net, start, end, km, 0.2, 0.08, 260, 0.27, r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=150, **options
    )


def street(group="Dyn", side="hv", tap=0, **options):
    """A transformer, and two cables to the bus "End"."""
    net = pp.create_empty_network(**options)
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], name=["Grid", "Main St. 1", "Middle", "End"])
    pp.create_ext_grid(net, 0, 1.01, 10, s_sc_max_mva=50, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.25, 20.5, 0.41, 1.3, 6, 0.6, 0.3, 0 if group == "YNyn" else 150, vector_group=group, name="T1",
        tap_side=side, tap_neutral=0, tap_pos=tap, tap_step_percent=1.5, tap_changer_type="Ratio", **ZERO_SEQUENCE,
    )  # fmt: skip
    add_line(net, 1, 2, 0.15)
    add_line(net, 2, 3, 0.15)
    return net


def random_net(seed):
    rng = np.random.default_rng(seed)
    net = street(
        ["Dyn", "YNyn", "Yzn"][seed % 3], ["hv", "lv"][seed % 2], rng.integers(-2, 3), sn_mva=[1, 3][seed // 3]
    )
    for _ in range(5):
        add_line(net, rng.choice(net.bus.index[1:]), pp.create_bus(net, 0.4), rng.uniform(0.02, 0.1), parallel=2)
    add_line(net, 3, 8, 0.2)
    pp.create_switch(net, rng.choice([2, 7]), add_line(net, 2, 7, 3), "l", closed=False)
    pp.create_switch(net, 3, pp.create_bus(net, 0.4), "b")
    pp.create_switch(net, 5, pp.create_bus(net, 0.4), "b", z_ohm=0.05)
    pp.create_shunt(net, 4, -0.004, 0.0002, vn_kv=0.42, step=2, max_step=2)
    pp.create_shunt(net, 6, 0.003)
    for bus in net.bus.index[2:]:
        kinds, mw = rng.choice(["wye", "delta"], 4), rng.uniform(0, 0.004, (2, 6)) * (rng.random((2, 6)) < 0.6)
        pp.create_asymmetric_load(net, bus, *mw[0], type=kinds[0], scaling=0.9)
        pp.create_asymmetric_sgen(net, bus, *mw[1], type=kinds[1])
        pp.create_load(net, bus, 0.005, 0.001, type=kinds[2])
        pp.create_sgen(net, bus, 0.004, -0.001, type=kinds[3], scaling=0.5, controllable=bool(bus % 2))
    pp.create_load(net, pp.create_bus(net, 0.4), 1)
    pp.create_load(net, 2, 1, in_service=False)
    return net


def solved(net):
    pp.runpp_3ph(net, numba=False)
    return net


def assert_same_flow(flow, net):
    voltages = solved(net).res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].dropna().to_numpy()
    np.testing.assert_allclose(flow.v_pu, voltages.ravel(), atol=1e-6, rtol=0)
    ours = dict(zip(flow.feeder.branches, flow.loading_percent, strict=True))
    for kind in ("line", "trafo"):
        loading = [it for name, it in ours.items() if name.startswith(kind)]
        np.testing.assert_allclose(loading, net[f"res_{kind}_3ph"].loading_percent, atol=2e-3)
    assert flow.import_kw == pytest.approx(1e3 * import_mw(net), abs=2e-3)


@pytest.mark.parametrize("scenario", ["on_peak_566", "off_peak_1", "off_peak_1440"])
def test_the_european_feeder_flows_as_in_pandapower(scenario):
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric(scenario)
    circuit = read(net)
    net.sn_mva = 0.1  # runpp_3ph stops at a mismatch in per unit, which leaves 6e-6 pu on this network's 100 MVA
    assert circuit.demand.names[:2] == ("load1", "load2")
    assert circuit.loads[1].ports == (("47.2", "47.0"),)
    assert_same_flow(sigp.power_flow(circuit), net)


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_flow_as_in_pandapower_with_other_taps_and_setpoints_too(seed):
    net = random_net(seed)
    before = pp.to_json(net)
    circuit = read(net)
    assert pp.to_json(net) == before
    assert_same_flow(sigp.power_flow(circuit), net)

    assert list(circuit.settings) == ["tap:t1", "on:shunt_0"]
    theta = np.r_[nominal_theta(circuit)[:-2], 1.045, 0]
    setpoints = np.random.default_rng(seed).uniform(0, 2, len(circuit.setpoint_names))
    net.trafo.tap_pos, net.shunt.in_service = 3, [False, True]
    sigp.write_setpoints(net, circuit, setpoints)
    assert_same_flow(sigp.power_flow(circuit, theta, setpoints), net)


def test_a_weak_grid_without_a_transformer_feeds_its_own_bus_too():
    net = street()
    net.trafo.in_service, net.ext_grid.bus, net.ext_grid.s_sc_max_mva = False, 1, 2
    pp.create_impedance(
        net, 3, pp.create_bus(net, 0.4), 0.02, 0.01, 0.1, rft0_pu=0.05, xft0_pu=0.04, gf0_pu=0, bf0_pu=0
    )
    pp.create_asymmetric_load(net, 1, 0.02)
    pp.create_asymmetric_load(net, 4, p_c_mw=0.01)
    flow = sigp.power_flow(read(net))
    theirs = solved(net).res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].dropna().to_numpy()
    np.testing.assert_allclose(flow.v_pu, theirs.ravel(), atol=1e-6, rtol=0)


def test_a_network_without_a_power_flow_is_read_with_a_warning():
    net = street()
    pp.create_asymmetric_load(net, 3, 5)
    with pytest.warns(sigp.SigpWarning, match="the import is not checked"):
        assert read(net).demand.kw.tolist() == [5000]


def test_added_inverters_are_written_once_however_often():
    net = street()
    circuit = read(net, inverters={"end.2": 10, "End.1.3": 10, "main_st_1": 30})
    for setpoints in ([1, 2, 3, 4, 5, 6], [9, 7, 20, -2, 1, 5]):
        sigp.write_setpoints(net, circuit, setpoints)
    assert len(net.asymmetric_sgen) == 3
    assert_same_flow(sigp.power_flow(circuit, setpoints=setpoints), net)


def import_mw(net):
    return net.res_trafo_3ph.filter(regex="p_._hv").sum().sum()


@pytest.mark.parametrize(
    ("kind", "column", "bound", "judged"),
    [
        ("bus", "max_vm_pu", 1.03, lambda net: net.res_bus_3ph.vm_b_pu.max()),
        ("line", "max_loading_percent", 30, lambda net: net.res_line_3ph.loading_percent.max()),
        ("trafo", "max_loading_percent", 20, lambda net: net.res_trafo_3ph.loading_percent.max()),
        ("switch", "in_ka", 0.1, lambda net: net.res_line_3ph.i_b_from_ka[1]),
        ("ext_grid", "min_p_mw", -0.01, import_mw),
        ("asymmetric_sgen", "max_p_mw", 0.02, lambda net: net.asymmetric_sgen.p_b_mw[0]),
    ],
)
def test_the_optimum_stops_at_each_limit_that_the_network_states(kind, column, bound, judged):
    net = street(tap=1)
    pp.create_asymmetric_load(net, 3, 0.003, 0.001)
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.04, sn_mva=0.044)
    pp.create_switch(net, 2, 1, "l")
    net[kind][column] = bound
    circuit = read(net)
    sigp.write_setpoints(net, circuit, sigp.OPF(circuit, 0.8, 1.2).solve(nominal_theta(circuit)).setpoints)
    assert judged(solved(net)) == pytest.approx(bound, rel=1e-4)


def test_generators_keep_their_own_limits_and_fixed_ones_stay():
    net = street()
    pp.create_switch(net, 0, pp.create_bus(net, 20, name="Busbar"), "b")
    pp.create_asymmetric_load(net, 4, 0.1)
    pp.create_sgen(net, 3, 0.01, sn_mva=0.02, name="Roof: A", controllable=True, min_q_mvar=-0.002, max_q_mvar=0.003)
    pp.create_sgen(net, 3, 0.03, name="CHP", controllable=False, type="CHP")
    pp.create_asymmetric_sgen(net, 2, 0.001, 0.003, sn_mva=0.008, name="Barn")
    with pytest.warns(sigp.SigpWarning, match=r"not controllable.*sgen 1 \(CHP\)"):
        circuit = read(net)
    assert circuit.inverters == ("roof_a", "barn_a", "barn_b")
    assert circuit.rating_kva == pytest.approx([20, 2, 6])
    assert (circuit.pv_systems[0].q_min_kvar, circuit.pv_systems[0].q_max_kvar) == (-2, 3)
    assert [(it.name, it.kw) for it in circuit.generators] == [("chp", 30)]
    assert {it.node.partition(".")[0] for it in circuit.outlets} == {"main_st_1", "middle", "end"}
    sigp.write_setpoints(net, circuit, np.zeros(6))
    assert net.sgen.p_mw.tolist() == [0, 0.03]


def test_a_generator_that_the_given_inverters_replace_gets_a_warning_until_it_is_off():
    net = street()
    pp.create_sgen(net, 3, 0.02, type="wye", controllable=True)
    pp.create_asymmetric_sgen(net, 2, 0.001, 0.002, controllable=False)
    circuit = read(net, inverters={"middle": 30})
    with pytest.warns(sigp.SigpWarning, match='no inverter for "sgen 0", whose'):
        sigp.write_setpoints(net, circuit, [20, 5])
    net.sgen.in_service = False
    with warnings.catch_warnings(action="error", category=sigp.SigpWarning):
        sigp.write_setpoints(net, circuit, [20, 5])
    assert_same_flow(sigp.power_flow(circuit, setpoints=[20, 5]), net)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_storage(net, 2, 0.01, 1, name="Battery"), r"no model of \"storage 0 \(Battery\)"),
        (lambda net: pp.create_gen(net, 2, 0.01), 'no model of "gen 0"'),
        (lambda net: pp.create_line(net, 1, 3, 1, "NAYY 4x50 SE"), '"line 2" has no r0_ohm_per_km'),
        (lambda net: net.trafo.replace("Dyn", "Dd", inplace=True), r'trafo 0 \(T1\) has the vector group "Dd"'),
        (lambda net: pp.create_shunt(net, 0, 0.01), "is at the external grid's bus"),
        (lambda net: net.ext_grid.pop("rx_max"), '"ext_grid 0" has no rx_max'),
        (lambda net: pp.create_ext_grid(net, 3), 'several substations.*"grid", "end"'),
        (lambda net: pp.create_ext_grid(net, 0), "feed one network"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, message):
    net = street()
    change(net)
    with pytest.raises(sigp.InputError, match=message):
        read(net)


def test_a_saved_network_gives_the_same_circuit(tmp_path):
    net = random_net(1)
    pp.to_json(copy.deepcopy(net), tmp_path / "net.json")
    np.testing.assert_allclose(sigp.power_flow(read(tmp_path / "net.json")).v_pu, sigp.power_flow(read(net)).v_pu)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_tap_controller_ends_where_pandapower_leaves_it(side):
    from pandapower.control import DiscreteTapControl

    net = street(side=side)
    net.trafo[["tap_min", "tap_max"]] = -3, 4
    pp.create_load(net, 1, 0.1, 0.05, name="shop", type="wye")
    assert read(net).positions["tap:t1"] == pytest.approx(1 + 0.015 * np.arange(-3, 5))
    DiscreteTapControl(net, 0, 0.99, 1.01)
    circuit, scales, taps = read(net), [0.1, 2.5, 1.2, 6, -3, 0.5], []
    theta = np.tile(nominal_theta(circuit), (len(scales), 1))
    theta[:, :2] *= np.c_[scales]
    for scale in scales:
        net.load["scaling"] = scale
        pp.runpp(net, run_control=True, numba=False)
        taps.append(1 + 0.015 * net.trafo.tap_pos[0])
    assert len(set(taps)) > 3
    assert sigp.power_flow(circuit, theta, regulators="live").settings[:, 0] == pytest.approx(taps)
