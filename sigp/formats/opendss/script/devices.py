"""A solved script's loads, generators, batteries and PV systems. Errors do not name the script."""

from collections.abc import Mapping
from dataclasses import replace
from math import hypot, inf, sqrt
from typing import Any

import numpy as np

from sigp.errors import InputError
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script import laws
from sigp.formats.opendss.script.engine import Part
from sigp.grid.devices import Device, Law, PVSystem

_DEFAULT_KV, _DEFAULT_VOLTS = 12.47, 7200.0  # a load's; the engine derives the second only once the script asks
_FIXED_REACTIVE, _FIXED_REACTANCE, _CURRENT_LIMITED = 4, 5, 7  # a generator's models


def is_connected(part: Part, remarks: Remarks) -> bool:
    """False for a device that the script has opened."""
    opened = part.open_phases()
    if all(opened):
        remarks.add("opened devices, left out", part.name)
    elif any(opened):
        raise InputError(f'"{part.name}" has some of its conductors open. Write it as one device for each phase.')
    return not any(opened)


def read_load(part: Part, remarks: Remarks) -> Device:
    """Its power has the script's multiplier and growth in it. Its admittance matrix must be up to date."""
    loads = part.dss.Loads
    loads.Name(part.own_name)
    model, zipv, own = int(loads.Model()), list(loads.ZipV()), complex(loads.kW(), loads.kvar())
    cvr, band = (loads.CVRwatts(), loads.CVRvars()), (loads.Vminpu(), loads.Vmaxpu())
    place = _place(part)
    if part.number("kv") == _DEFAULT_KV and not {"kv", "conn", "phases"} & set(part.stated()):
        place["rated_volts"] = _DEFAULT_VOLTS
    # The engine's matrix is that of the impedance which draws the load's power at the rated voltage.
    at_first = sum(part.terminals()[0][0] in port for port in place["ports"]) if _is_delta(part) else 1
    power = part.admittance()[0, 0].conjugate() / at_first * place["rated_volts"] ** 2 * len(place["ports"]) / 1e3
    factor = round(float((power / own).real), 12) if own else 1.0
    if factor != 1:
        remarks.add("loads whose power has LoadMult or growth in it; conditions replace the product", part.name)
    if model == 8 and zipv[6] > part.number("vlowpu"):
        remarks.add("ZIPV loads that drop out at once at their cut-off, where OpenDSS takes 0.01 pu", part.name)
    law = laws.load_law(model, (part.number("vlowpu"), *band), cvr, zipv)
    kvar = own.imag * (1.0 if model in (6, 7) else factor)
    return Device(name=part.own_name, kw=own.real * factor, kvar=kvar, law=law, **place)


def read_generator(part: Part, volts: Mapping[str, complex]) -> Device:
    """A generator or a battery, at the power that its dispatch gave it."""
    device = Device(name=part.name, law=_source_law(part), **_place(part))
    active, reactive = np.mean([laws.factors(device.law, m) for m in across(device, volts)], axis=0).tolist()
    given = -part.drawn_kva()
    return replace(device, kw=round(given.real / (active or inf), 8), kvar=round(given.imag / (reactive or inf), 8))


def read_pv_system(part: Part) -> PVSystem:
    """With the limits within which OpenDSS delivers what it is asked for."""
    systems = part.dss.PVsystems
    systems.Name(part.own_name)
    kva, pmpp, kw, kvar = systems.kVARated(), systems.Pmpp(), systems.kW(), systems.kvar()
    most, gives, takes = pmpp * part.number("%pmpp") / 100, part.number("kvarmax"), part.number("kvarmaxabs")
    if loses_kvar_at_low_power(part):  # no convex region follows that step, but the line of 0 kvar lies within it
        gives = takes = 0.0
    return PVSystem(
        name=part.own_name,
        kw=kw,
        kvar=kvar,
        law=_source_law(part),
        kva=kva,
        peak_kw=pmpp,
        p_max_kw=most if most < kva else inf,
        q_min_kvar=-takes if takes < kva else -inf,
        q_max_kvar=gives if gives < kva else inf,
        min_pf=_least_power_factor(part, gives, takes) if gives or takes else 0.0,
        **_place(part),
    )


def cut_off_kw(system: Part) -> float:
    """The solar under which `%CutIn` or `%CutOut` may have a PV system off."""
    return max(system.number("%cutin"), system.number("%cutout"), 0.0) * system.number("kva") / 100


def loses_kvar_at_low_power(system: Part) -> bool:
    """Whether OpenDSS drops its reactive power to 0 under some output, even where curtailment is the cause."""
    return system.number("%pminnovars") > 0 or (system.number("%pminkvarmax") > 0 and cut_off_kw(system) > 0)


def _least_power_factor(system: Part, gives: float, takes: float) -> float:
    """One that keeps the reactive power within OpenDSS's limits at low power."""
    if (knee := system.number("%pminkvarmax") * system.number("pmpp") / 100) > 0:  # under it they shrink in proportion
        return knee / hypot(knee, min(gives, takes))
    if system.flag("varfollowinverter"):  # none while it is off, and all of it from the cut-off on
        return cut_off_kw(system) / hypot(cut_off_kw(system), max(gives, takes))
    return 0.0


def across(device: Device, volts: Mapping[str, complex]) -> list[float]:
    """Each port's voltage over the rated one."""
    return [abs(volts.get(start, 0) - volts.get(end, 0)) / device.rated_volts for start, end in device.ports]


def _is_delta(part: Part) -> bool:
    return part.text("conn") == "delta"


def _place(part: Part) -> dict[str, Any]:
    """A device's `ports` and `rated_volts`."""
    (nodes,), phases, delta = part.terminals(), part.active.NumPhases(), _is_delta(part)
    ports = tuple((nodes[n], nodes[(n + 1) % len(nodes) if delta else -1]) for n in range(phases))
    return {"ports": ports, "rated_volts": 1e3 * part.number("kv") / (sqrt(3) if phases in (2, 3) and not delta else 1)}


def _source_law(part: Part) -> Law:
    model, phases = int(part.number("model")), part.active.NumPhases()
    v_min, v_max = part.number("vminpu"), part.number("vmaxpu")
    # OpenDSS divides a delta's admittance by 3, even that of a single phase, whose kV is already across it.
    outside = 1 / 3 if phases == 1 and _is_delta(part) else 1.0
    impedance = laws.IMPEDANCE._replace(square=outside)
    if model == 2:
        return laws.impedance_law(outside)
    if model == _CURRENT_LIMITED:
        return laws.current_limited_law(v_min, reactive_sign=-1.0)  # as the engine has it
    if part.kind == "pvsystem" and part.flag("limitcurrent"):
        return laws.current_limited_law(v_min / sqrt(outside))
    reactive = {_FIXED_REACTIVE: (impedance, laws.POWER, impedance), _FIXED_REACTANCE: (impedance,) * 3}
    return laws.source_law(v_min, v_max, reactive.get(model), outside)
