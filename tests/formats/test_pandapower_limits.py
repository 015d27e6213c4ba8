"""Limits that a pandapower network or a MATPOWER case states hold in that tool's own terms."""

import copy
import io
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.feeders.generators import Generator, combine, excess_kva, split
from sigp.grid.capability import Capability, clip, region_of
from sigp.grid.conditions import nominal_theta

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings(
    "ignore::sigp.SigpWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
METHODS = ("solve", "step")


def answer(feeder, method, **limits):
    """At the network's own loads, with its generators' present power as the available solar."""
    theta = np.r_[feeder.load_kw[1:], feeder.load_kvar[1:], feeder.pv_kw[feeder.inverter_kva > 0]]
    opf = sigp.OPF(feeder, **limits)
    return opf.solve(theta) if method == "solve" else sigp.Controller(opf).step(theta)


def operate(net, method, **limits):
    """A copy of the network, solved by pandapower with our setpoints in it."""
    net = copy.deepcopy(net)
    feeder = sigp.read_feeder(net)
    found = answer(feeder, method, **limits)
    assert found.status != "infeasible"
    sigp.write_setpoints(net, feeder, found.setpoints)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    return net


def excesses(net):
    """By kind, the worst excess over a limit in pandapower's results: a share, per unit, or MW."""

    def column(table, name):
        return table.reindex(columns=[name])[name].astype(float)

    sgen, made = net.sgen, net.res_sgen
    found = {
        kind: net[f"res_{kind}"].loading_percent / column(net[kind], "max_loading_percent").fillna(100) - 1
        for kind in ("line", "trafo", "trafo3w", "switch")
        if len(net[kind])
    }
    found |= {
        "v_max": net.res_bus.vm_pu - column(net.bus, "max_vm_pu"),
        "v_min": column(net.bus, "min_vm_pu") - net.res_bus.vm_pu,
        "export": column(net.ext_grid, "min_p_mw") - net.res_ext_grid.p_mw,
        "rating": np.hypot(made.p_mw, made.q_mvar) - sgen.sn_mva,
        "p_max": made.p_mw - column(sgen, "max_p_mw"),
        "q_max": made.q_mvar - column(sgen, "max_q_mvar"),
        "q_min": column(sgen, "min_q_mvar") - made.q_mvar,
    }
    return {kind: float(it.max()) for kind, it in found.items() if it.notna().any()}


def cable(load_mw=1.0, km=5):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0)
    for bus in (0, 1):
        pp.create_line(net, bus, bus + 1, km, CABLE)
    pp.create_load(net, 2, load_mw, 0.4 * load_mw)
    return net


def notes(source, **options):
    with warnings.catch_warnings(record=True, action="always") as told:
        sigp.read_feeder(source, **options)
    return "\n".join(str(it.message) for it in told)


def alarms(source, **options):
    """The warnings that are more than notes."""
    with warnings.catch_warnings(record=True, action="always") as told:
        sigp.read_feeder(source, **options)
    return "\n".join(str(it.message) for it in told if it.category is sigp.SigpWarning)


def with_zero_sequence(net):
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 1.0, 0.5, 100.0
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 500.0, 0.1, 1.0, 0.1
    return net


def random_network(rng):
    """Its limits leave room with the inverters off, and many of them bind in the sun."""
    net = pp.create_empty_network()
    source, busbar = pp.create_buses(net, 2, [110, 20])
    pp.create_ext_grid(net, source, rng.uniform(0.99, 1.02))
    tap, buses = int(rng.integers(-2, 3)), [busbar]
    if rng.random() < 0.4:
        tertiary = pp.create_bus(net, 10)
        pp.create_transformer3w(net, source, busbar, tertiary, "63/25/38 MVA 110/20/10 kV", tap_pos=tap)
        pp.create_load(net, tertiary, 0.3, 0.1)
        net.trafo3w["vn_mv_kv"] = rng.uniform(19.7, 20.4)
    else:
        for _ in range(rng.integers(1, 3)):
            pp.create_transformer(net, source, busbar, "25 MVA 110/20 kV", tap_pos=tap, df=rng.uniform(0.8, 1))
        net.trafo["vk_percent"] *= rng.uniform(0.9, 1.1, len(net.trafo))
    for _ in range(6):
        above, bus, kind = rng.choice(buses), pp.create_bus(net, 20), rng.random()
        buses.append(bus)
        if kind < 0.3:
            pp.create_switch(net, above, bus, "b", z_ohm=rng.choice([0, 0.5]))
            continue
        for _ in range(1 + (kind > 0.8)):
            ends, options = rng.permutation([above, bus]), {"df": rng.uniform(0.7, 1), "parallel": rng.integers(1, 3)}
            line = pp.create_line(net, *ends, rng.uniform(1, 6), CABLE, **options)
        if rng.random() < 0.4:
            pp.create_switch(net, rng.choice(ends), line, "l")
    street = pp.create_bus(net, 0.4)
    trafo = pp.create_transformer(net, rng.choice(buses), street, "0.63 MVA 20/0.4 kV", tap_pos=rng.integers(-1, 2))
    pp.create_switch(net, street, trafo, "t")
    pp.create_loads(net, [source, *buses], rng.uniform(0.05, 0.3, 8), rng.uniform(0, 0.1, 8))
    pp.create_load(net, street, 0.1, 0.03)
    pp.create_sgen(net, rng.choice(buses), 0.3, 0.05, sn_mva=0.4, controllable=False)
    pp.runpp(net, numba=False)

    def sometimes(values, chance):
        return np.where(rng.random(len(values)) < chance, values, np.nan)

    for kind in ("line", "trafo", "trafo3w"):
        loading = net[f"res_{kind}"].loading_percent
        net[kind]["max_loading_percent"] = sometimes(loading * rng.uniform(1.5, 4, len(loading)) + 1, 0.35)
    net.switch["in_ka"] = sometimes(net.res_switch.i_ka * rng.uniform(1.5, 4, len(net.switch)) + 0.002, 0.6)
    net.bus["max_vm_pu"] = sometimes(net.res_bus.vm_pu + rng.uniform(0.001, 0.02, len(net.bus)), 0.3)
    net.bus["min_vm_pu"] = sometimes(net.res_bus.vm_pu - rng.uniform(0.001, 0.01, len(net.bus)), 0.3)
    net.ext_grid["min_p_mw"] = sometimes(-rng.uniform(0, 1, 1), 0.3)
    for bus in (street, *rng.choice(buses[1:], 5)):
        mva = rng.uniform(0.5, 2)
        limits = sometimes(mva * rng.uniform([0, -0.4, 0], [0.9, 0, 0.4]), 0.5)
        limits = dict(zip(("max_p_mw", "min_q_mvar", "max_q_mvar"), limits, strict=True))
        pp.create_sgen(net, bus, 0.8 * mva, sn_mva=mva, scaling=rng.uniform(0.8, 1.2), controllable=True, **limits)
    return net


def test_no_limit_of_a_random_network_is_broken_in_pandapowers_results():
    binding = Counter()
    for seed in range(24):
        net = operate(random_network(np.random.default_rng(seed)), METHODS[seed % 2], v_min=0.85, v_max=1.15)
        found = excesses(net)
        assert max(found.values()) < 1e-5, (seed, found)
        assert tuple(net.res_sgen.iloc[0]) == (0.3, 0.05)
        binding.update(kind for kind, excess in found.items() if excess > -1e-5)
    assert binding.keys() >= {"line", "trafo", "switch", "v_max", "export", "p_max", "q_max", "q_min"}


def tapped_transformer():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [10, 0.4])
    pp.create_ext_grid(net, 0, 0.98)
    pp.create_transformer(net, 0, 1, "0.25 MVA 10/0.4 kV", tap_pos=-2)
    pp.create_sgen(net, 1, 0.4, sn_mva=0.44)
    return net, "trafo"


def off_nominal_winding():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_ext_grid(net, 0, 0.89)  # the star point lies below the band
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", max_loading_percent=60)
    net.trafo3w[["vn_mv_kv", "vn_lv_kv"]] = 21.5, 10.75
    pp.create_sgen(net, 1, 30, sn_mva=33)
    return net, "trafo3w"


def long_cable():
    net = cable(km=15)
    net.line["max_i_ka"] = 0.06
    pp.create_sgen(net, 2, 5, sn_mva=6)
    return net, "line"


def rated_switch():
    net = cable()
    pp.create_switch(net, 2, bus := pp.create_bus(net, 20), "b", z_ohm=2.0, in_ka=0.02)
    pp.create_sgen(net, bus, 3, sn_mva=3.3)
    return net, "switch"


def least_import():
    net = cable()
    net.ext_grid["min_p_mw"] = 0.4
    pp.create_load(net, 0, 0.1)
    pp.create_sgen(net, 2, 3, sn_mva=3.3)
    return net, "export"


def busbar_above_the_band():
    net = cable(4)
    pp.create_switch(net, 0, pp.create_bus(net, 20), "b", in_ka=1.0)
    net.ext_grid["vm_pu"], net.line["length_km"] = 1.12, [12, 1]
    pp.create_sgen(net, 2, 0.1, sn_mva=0.2)
    return net, "rating"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "build", [tapped_transformer, off_nominal_winding, long_cable, rated_switch, least_import, busbar_above_the_band]
)
def test_a_limit_is_reached_and_not_passed(build, method):
    net, kind = build()
    found = excesses(operate(net, method, v_min=0.9, v_max=1.1))
    assert max(found.values()) < 1e-5
    assert found[kind] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_rated_switch_without_impedance_limits_what_lies_behind_it(method):
    net, _ = rated_switch()
    net.switch["z_ohm"] = 0.0
    net = operate(net, method)
    assert np.hypot(*net.res_sgen.iloc[0]) / (np.sqrt(3) * 20 * net.res_bus.vm_pu[3]) == pytest.approx(0.02, rel=1e-5)
    pp.create_switch(net, 2, 3, "b")
    assert 'lie on a loop, not enforced (1): "switch 0"' in notes(net)


def test_parallel_transformers_at_different_taps_each_keep_their_rating():
    net, _ = tapped_transformer()
    pp.create_transformer(net, 0, 1, "0.4 MVA 10/0.4 kV", tap_pos=-1)
    net.sgen[["p_mw", "sn_mva"]] = 1.0, 1.1
    assert "share unevenly" in notes(net)
    assert -0.4 < excesses(operate(net, "solve", v_min=0.9, v_max=1.1))["trafo"] < 0


def test_generators_stay_fixed_once_any_is_marked_controllable():
    net = cable()
    pp.create_sgens(net, [1, 2], [1, 2], sn_mva=3)
    assert sigp.read_feeder(net).inverters == ("1", "2")
    assert "none is controllable" in notes(net)
    net.sgen.loc[0, "controllable"] = True
    feeder = sigp.read_feeder(net)
    assert (feeder.inverters, feeder.fixed_kw[2], feeder.load_kw[2]) == (("1",), 2000, 1000)


def test_setpoints_that_the_network_cannot_follow_get_a_warning():
    net = cable()
    pp.create_sgens(net, [1, 2], 1, sn_mva=1.1)
    feeder = sigp.read_feeder(net, inverters={"2": 3000})
    with pytest.warns(sigp.SigpWarning) as told:
        sigp.write_setpoints(net, feeder, np.array([2000.0, 0.0]))
    assert ['"sgen 1" past' in str(told[0].message), 'for "sgen 0"' in str(told[1].message)] == [True, True]


def test_any_setpoint_of_a_combined_inverter_splits_within_each_generators_limits():
    rng = np.random.default_rng(0)
    for _ in range(300):
        generators = []
        for kva in rng.uniform(1, 10, rng.integers(2, 5)):
            low, high = np.sort(rng.uniform(-0.9, 0.9, 2)) if rng.random() < 0.3 else rng.uniform(0, 1, 2) * [-1, 1]
            stated = kva * np.array([rng.random(), low, high]) * (rng.random() < 0.85)
            generators.append(Generator("", kva, 0j, *np.where(rng.random(3) < 0.6, stated, [np.inf, -np.inf, np.inf])))
        whole = combine(generators)
        region = region_of(Capability.of([""], *np.array([[whole.kva, *whole[3:]]], dtype=float).T), 0, np.inf)
        for p, q in whole.kva * rng.uniform([-0.1, -1.5], [1.2, 1.5], (8, 2)):
            power = complex(*clip(region, p, q))
            shares = split(generators, power)
            assert shares.sum() == pytest.approx(power)
            assert max(map(excess_kva, generators, shares)) < 1e-6 * whole.kva
            assert shares.real.min() > -1e-12


def test_unlike_generators_keep_their_solar():
    whole = combine([Generator("free", 110, 100), Generator("unity", 110, 100, q_min_kvar=0, q_max_kvar=0)])
    assert (whole.kva, whole.q_max_kvar) == pytest.approx((200, 83.3), rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "column", "value", "words"),
    [
        ("line", "temperature_degree_celsius", 70, "line temperatures"),
        ("sgen", "scaling", 2.0, "past their sn_mva"),
        ("sgen", "min_p_mw", 0.1, "min_p_mw above 0"),
        ("sgen", "reactive_capability_curve", True, "capability curves"),
        ("ext_grid", "max_q_mvar", 1.0, "limits on the import"),
        ("ext_grid", "controllable", True, "controllable external grids"),
        ("load", "controllable", True, "sigp does not set"),
    ],
)
@pytest.mark.parametrize("phases", [False, True])
def test_a_field_that_is_not_followed_is_named(kind, column, value, words, phases):
    net = with_zero_sequence(cable())
    pp.create_sgen(net, 2, 1, sn_mva=1.1)
    net[kind][column] = value
    assert words in notes(net, phases=phases)


def test_the_networks_own_options_of_the_power_flow_are_followed_or_named():
    net, _ = rated_switch()
    net.line[["temperature_degree_celsius", "alpha"]] = 80.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True, switch_rx_ratio=0.5, trafo_loading="power")
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    assert sigp.power_flow(sigp.read_feeder(net)).v_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    assert 'not followed (1): "trafo_loading=power"' in notes(net)


@pytest.mark.parametrize("phases", [False, True])
def test_a_ban_on_export_holds_and_its_warning_says_how_to_lift_it(phases):
    net = with_zero_sequence(cable())
    net.ext_grid["min_p_mw"] = 0.0
    assert sigp.read_feeder(net, phases=phases).export_limit_kw == 0
    told = alarms(net, phases=phases)
    assert "allow no export" in told
    assert "min_p_mw" in told
    remedy = pd.read_csv(io.StringIO("\n".join(re.findall(r'(?:header|row) "(.*?)"', told))))
    assert sigp.read_feeder(net, phases=phases, limits=remedy).export_limit_kw == np.inf
    assert not alarms(net, phases=phases, limits=remedy)
    net.ext_grid["min_p_mw"] = -2.0
    assert "cap on export of 2000 kW" in notes(net, phases=phases)
    assert not alarms(net, phases=phases)


@pytest.mark.parametrize("phases", [False, True])
def test_limits_that_only_fill_a_column_are_named_and_left_out(phases):
    net = with_zero_sequence(cable())
    pp.create_sgen(net, 2, 1, sn_mva=1.1)
    net.bus[["min_vm_pu", "max_vm_pu"]], net.ext_grid["min_p_mw"] = 1.0, 10.0
    assert "two voltage limits are equal" in (told := notes(net, phases=phases))
    assert "above the whole load" in told
    grid = sigp.read_feeder(net, phases=phases)
    assert sigp.Controller(sigp.OPF(grid)).step(nominal_theta(grid)).status == "certified"


def test_a_generator_that_holds_its_voltage_gets_a_warning_whose_remedy_keeps_the_limits():
    net = cable()
    pp.create_sgen(net, 2, 1, sn_mva=12, controllable=True)
    pp.create_gen(net, 1, 1, vm_pu=1.02, controllable=False)
    assert "replace_gen_by_sgen" in alarms(net)
    pp.runpp(net, numba=False)
    pp.toolbox.replace_gen_by_sgen(net)
    assert not alarms(net)
    assert max(excesses(operate(net, "step")).values()) < 1e-5


def test_loads_that_pandapower_models_otherwise_get_a_warning():
    net = with_zero_sequence(cable())
    pp.create_sgen(net, 2, 1, sn_mva=1.1, type="PV")
    assert not alarms(net) + alarms(net, phases=True)
    net.load["const_z_p_percent"], net.load["type"] = 50.0, "household"
    assert "voltage_depend_loads=False" in alarms(net)
    assert 'runpp_3ph therefore skips (1): "load 0"' in alarms(net, phases=True)


def write_case(path, *, least_import=-9, rate=0, generator="1.3 0 0.05 -0.05 1 1 1 1.3 0"):
    path.write_text(
        "mpc.baseMVA = 1;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1 1; 2 1 .1 .1 0 0 1 1 0 11 1 1.02 .9; 3 1 .2 .3 0 0 1 1 0 11 1 1.02 .9];\n"
        f"mpc.gen = [1 0 0 9 -9 1 1 1 9 {least_import}; 3 {generator}];\n"
        f"mpc.branch = [1 2 .02 .04 .01 0 0 0 0 0 1; 3 2 .03 .03 0 {rate} 0 0 0 0 1];\n"
    )
    return path


@pytest.mark.parametrize("method", METHODS)
def test_a_matpower_case_keeps_its_limits(tmp_path, method):
    def outcome(**changes):
        feeder = sigp.read_feeder(write_case(tmp_path / "case.m", **changes))
        p, q = np.asarray(answer(feeder, method).setpoints, dtype=float)
        assert abs(q) <= 50 + 1e-6
        return p, q, sigp.power_flow(feeder, setpoints=np.array([p, q]))

    assert outcome()[2].v_pu.max() == pytest.approx(1.02, abs=1e-6)
    p, q, flow = outcome(rate=0.4)
    assert 380 < np.hypot(p - 200, q - 300) <= 400
    p, q, flow = outcome(least_import=0)
    assert p == pytest.approx(300 + flow.loss_kw, abs=1e-2)


def test_a_matpower_generator_without_freedom_is_fixed_and_a_least_power_is_named(tmp_path):
    feeder = sigp.read_feeder(write_case(tmp_path / "case.m", generator="0.2 0.1 0.1 0.1 1 1 1 0.2 0.2"))
    assert (feeder.inverters, feeder.fixed_kw[2], feeder.fixed_kvar[2]) == ((), 200, 100)
    assert "PMIN above 0" in notes(write_case(tmp_path / "case.m", generator="0.2 0 0.1 -0.1 1 1 1 0.2 0.2"))


def test_the_command_warns_of_a_matpower_cases_ban_on_export(tmp_path, run):
    told = run("convert", write_case(tmp_path / "case.m", least_import=0), "--out", "feeder.csv").err
    (warning,) = (line for line in told.splitlines() if line.startswith("warning:"))
    assert "allow no export" in warning
    assert "PMIN" in warning
    (tmp_path / "limits.csv").write_text("\n".join(re.findall(r'(?:header|row) "(.*?)"', warning)))
    assert "warning" not in run("convert", "case.m", "--limits", "limits.csv", "--out", "feeder.csv").err
    feeder = sigp.read_feeder("feeder.csv")
    assert sigp.power_flow(feeder, setpoints=answer(feeder, "step", max_export_kw=0).setpoints).import_kw < -100


def test_a_matpower_rating_holds_where_the_voltage_limits_are_placeholders(tmp_path):
    path = write_case(tmp_path / "case.m", rate=0.9)
    path.write_text(path.read_text().replace("1.02 .9", "1 1"))
    p, q = answer(sigp.read_feeder(path), "step").setpoints
    assert 800 < np.hypot(p - 200, q - 300) <= 900
