"""A network's linear parts. pandapower's own converter gives their admittances, one sequence at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sigp.formats.circuits.pandapower.controllers import tap_controllers
from sigp.formats.circuits.pandapower.names import element_names, nodes_of
from sigp.formats.circuits.pandapower.study import Study
from sigp.formats.feeders.pandapower.ratings import branch_amperes, branch_switches, switch_amperes
from sigp.formats.feeders.pandapower.tables import BRANCH_ENDS
from sigp.grid.elements import Element, Setting

_TURN = np.exp(-2j * np.pi / 3)
_TO_PHASES = _TURN ** np.outer(range(3), range(3))  # from the zero, positive and negative sequence
_MEDIUM_KV = 52  # where medium voltage ends
_VOLTAGE_FACTOR = 1.1  # IEC 60909's c, which pandapower puts in an external grid's impedance
# A connection without impedance gets this one, in per unit of the network's size. Less would cost a switch's
# neighbours their digits, as it is added to their admittance.
_SOURCE_PU, _SWITCH_PU = 1e-7, 1e-6


def source_element(study: Study, size_kva: float) -> Element:
    """The external grid holds the positive sequence. Its short-circuit power gives the other two impedances."""
    (grid,) = study.net.ext_grid.itertuples()
    kv = study.net.bus.vn_kv[grid.bus]
    x = _VOLTAGE_FACTOR * kv**2 / grid.s_sc_max_mva / np.hypot(1, grid.rx_max)
    ohms = [x * grid.x0x_max * (grid.r0x0_max + 1j), 1j * _SOURCE_PU * _base_ohms(kv, size_kva), x * (grid.rx_max + 1j)]
    volts = 1e3 * kv / np.sqrt(3) * grid.vm_pu * np.exp(1j * np.deg2rad(grid.va_degree))
    return Element(
        name=f"ext_grid.{element_names(study.original, 'ext_grid')['ext_grid', grid.Index]}",
        terminals=(nodes_of(study.buses[grid.bus]),),
        admittance=_by_phase(1 / np.array(ohms, dtype=complex)[:, None, None]),
        emf=volts * _TO_PHASES[:, 1],
    )


def branch_elements(study: Study) -> Iterator[Element]:
    """Lines, transformers and impedances. One that is open at one end is a shunt at the other."""
    opened, switch_a = branch_switches(study.net)
    for kind, columns in BRANCH_ENDS.items():
        table, names = study.net[kind], element_names(study.original, kind)
        ends = table[list(columns)].to_numpy(int)
        for it, buses, siemens in zip(table.itertuples(), ends, _sequence_siemens(study.net, kind, ends), strict=True):
            places = [(kind, it.Index, bus) for bus in buses]
            closed = np.array([place[2] in study.buses and place not in opened for place in places])
            if not closed.any():
                continue
            max_a = np.minimum(branch_amperes(kind, it), [switch_a[place] for place in places])[closed]
            element = Element(
                name=f"{kind}.{names[kind, it.Index]}",
                terminals=tuple(nodes_of(study.buses[bus]) for bus in buses[closed]),
                admittance=_by_phase(siemens if closed.all() else _seen_from(siemens, int(closed.argmax()))),
                max_a=_by_conductor(max_a),
            )
            if kind == "trafo" and closed.all():
                element = _with_tap(element, it, names[kind, it.Index], _is_under_load(study, it))
            yield element


def coupler_elements(study: Study, size_kva: float) -> Iterator[Element]:
    """The closed switches between buses. Both buses keep their names, and the switch its rating."""
    net, names = study.net, element_names(study.original, "switch")
    resistive = net.switch[np.asarray(net._impedance_bb_switches, dtype=bool)]
    ends = resistive[["bus", "element"]].to_numpy(int)
    siemens = dict(zip(resistive.index, _sequence_siemens(net, "switch", ends), strict=True))
    for it in net.switch[net.switch.et == "b"].itertuples():
        ideal = np.array([[[1, -1], [-1, 1]]] * 3) / (_SWITCH_PU * _base_ohms(net.bus.vn_kv[it.bus], size_kva))
        yield Element(
            name=f"switch.{names['switch', it.Index]}",
            terminals=(nodes_of(study.buses[it.bus]), nodes_of(study.buses[it.element])),
            admittance=_by_phase(siemens.get(it.Index, ideal)),
            max_a=_by_conductor(np.full(2, switch_amperes(it))),
        )


def shunt_elements(study: Study) -> Iterator[Element]:
    """In grounded wye, at their present step. Conditions may switch a capacitor off."""
    net, names = study.net, element_names(study.original, "shunt")
    for it in net.shunt.itertuples():
        name, kv = names["shunt", it.Index], it.vn_kv if it.vn_kv > 0 else net.bus.vn_kv[it.bus]
        siemens = _shunt_mva(net, it).conjugate() / kv**2 * np.eye(3)
        element = Element(name=f"shunt.{name}", terminals=(nodes_of(study.buses[it.bus]),), admittance=siemens)
        if siemens[0, 0].imag > 0:
            element = replace(element, admittance=0 * siemens, setting=Setting(f"on:{name}", 1.0, {1: siemens}))
        yield element


def _shunt_mva(net: Any, shunt: Any) -> complex:
    if getattr(shunt, "step_dependency_table", False) is True:
        steps = net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
        step = steps.loc[shunt.id_characteristic_table, shunt.step]
        return complex(step.p_mw, step.q_mvar)
    return complex(shunt.p_mw, shunt.q_mvar) * shunt.step


def _sequence_siemens(net: Any, kind: str, ends: np.ndarray) -> np.ndarray:
    """The two-port admittances of these branches, shape (branches, 3 sequences, 2, 2)."""
    from pandapower.pypower.idx_brch import BR_STATUS
    from pandapower.pypower.makeYbus import branch_vectors

    if not len(ends):
        return np.zeros((0, 3, 2, 2))
    per_unit = []
    for sequence in range(3):
        rows = net[f"_ppc{sequence}"]["branch"][slice(*net._pd2ppc_lookups["branch"][kind])].real.copy()
        rows[:, BR_STATUS] = 1
        to_to, from_from, from_to, to_from = branch_vectors(rows, len(rows))
        per_unit.append([[from_from, from_to], [to_from, to_to]])
    kv = net.bus.vn_kv[ends.ravel()].to_numpy(float).reshape(-1, 1, 2)
    # In its three-phase model, sn_mva is the base of one phase.
    return np.moveaxis(np.array(per_unit), -1, 0) * 3 * net.sn_mva / (kv[..., None] * kv[..., None, :])


def _by_phase(siemens: np.ndarray) -> np.ndarray:
    """From a matrix over the terminals for each sequence, to one over their conductors."""
    blocks = np.einsum("ps,sij,qs->ipjq", _TO_PHASES, siemens, _TO_PHASES.conj()) / 3
    return blocks.reshape(3 * siemens.shape[1], -1)


def _seen_from(siemens: np.ndarray, near: int) -> np.ndarray:
    """The admittance at one terminal when no current leaves the other."""
    far = 1 - near
    passed = siemens[:, near, far] * siemens[:, far, near] / siemens[:, far, far]
    return (siemens[:, near, near] - passed)[:, None, None]


def _base_ohms(kv: float, size_kva: float) -> float:
    return 1e3 * kv**2 / size_kva


def _is_under_load(study: Study, trafo: Any) -> bool:
    """Whether a tap can move under load. Those of the service transformers within a network cannot, unless marked."""
    marked = getattr(trafo, "oltc", False) is True or any(it == trafo.Index for _, it in tap_controllers(study.net))
    return marked or study.at_source(trafo.hv_bus) or trafo.vn_hv_kv > _MEDIUM_KV


def _with_tap(element: Element, trafo: Any, name: str, under_load: bool) -> Element:
    """A plain ratio tap divides its winding's rows and columns, so conditions may give it. Any other is frozen."""
    if not has_ratio_tap(trafo):
        return element
    tap = float(1 + (trafo.tap_pos - trafo.tap_neutral) * trafo.tap_step_percent / 100)
    tapped = np.repeat([trafo.tap_side == "hv", trafo.tap_side == "lv"], 3).astype(int)
    power = -np.add.outer(tapped, tapped)
    terms = {k: element.admittance * (power == k) / tap**k for k in (-1, -2)}
    low, high = sorted((trafo.tap_min, trafo.tap_max)) if under_load else (np.nan, np.nan)
    steps = np.arange(low, high + 1) if low < high else np.zeros(0)
    positions = np.unique((1 + (steps - trafo.tap_neutral) * trafo.tap_step_percent / 100).round(12)).tolist()
    setting = Setting(f"tap:{name}", tap, terms, tuple(positions) if len(positions) > 1 else ())
    return replace(element, admittance=element.admittance * (power == 0), setting=setting)


def has_ratio_tap(trafo: Any) -> bool:
    """Whether the tap changes one winding's turns, and nothing else."""
    return (
        str(getattr(trafo, "tap_changer_type", "")) == "Ratio"
        and str(trafo.tap_side) in ("hv", "lv")
        and not np.isnan(trafo.tap_pos - trafo.tap_neutral + trafo.tap_step_percent)
        and not abs(trafo.tap_step_degree) > 0
        and getattr(trafo, "tap_dependency_table", False) is not True
    )


def _by_conductor(max_a: np.ndarray) -> np.ndarray | None:
    return max_a.repeat(3) if np.isfinite(max_a).any() else None
