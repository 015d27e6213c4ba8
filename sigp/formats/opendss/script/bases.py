"""Whether the buses' base voltages fit the equipment. Limits are in per unit, so a wrong base moves them all."""

from collections import defaultdict
from math import sqrt

from sigp.errors import InputError, name_some
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.engine import Engine, parts
from sigp.grid.elements import bus_of

_DEFAULT_KV = [0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0]  # OpenDSS picks the nearest, if the script lists none
_USUAL = (0.93, 1.101)  # a winding's voltage over its network's: 433 V on 400 V is common
_SAME = (0.99, 1.01)
_LIVE_VOLTS = 50


def review_bases(dss: Engine, remarks: Remarks) -> None:
    """Of a solved script. A base that fits no winding at its bus is refused if OpenDSS guessed it and it is far off."""
    guessed = list(dss.Settings.VoltageBases()) == _DEFAULT_KV
    doubtful, far, rated = [], False, set()
    for bus, windings in _windings(dss).items():
        dss.Circuit.SetActiveBus(bus)
        base = sqrt(3) * dss.Bus.kVBase()
        if not base or max(dss.Bus.VMagAngle()[::2]) < _LIVE_VOLTS:
            continue
        kv, name = min(windings, key=lambda it: abs(it[0] / base - 1))
        low, high = _SAME if guessed else _USUAL
        if not low <= kv / base <= high:
            doubtful.append(f"{bus}: {base:.4g} kV, at {name} of {windings[0][0]:.4g} kV")
            far |= not _USUAL[0] <= kv / base <= _USUAL[1]
        rated.add(kv if _USUAL[0] <= kv / base <= _USUAL[1] else windings[0][0])
    listed = " ".join(dict.fromkeys(f"{it:.4g}" for it in sorted(rated, reverse=True)))
    advice = f"End the script with `Set VoltageBases=[{listed}]`, or your nominal voltages, and `CalcVoltageBases`."
    if guessed and far:
        raise InputError(
            f"it states no voltage bases, and OpenDSS's defaults do not fit: {name_some(doubtful, 4)}. {advice}"
        )
    remarks.add_warning(
        "voltage bases that do not fit the equipment, though limits refer to them", *doubtful, advice=advice
    )


def _windings(dss: Engine) -> dict[str, list[tuple[float, str]]]:
    """By bus: the kV line to line that would fit each source and winding there, the likeliest first."""
    found: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for part in parts(dss, "vsource", "transformer", "autotrans"):
        kvs = [part.number("basekv")] if part.kind == "vsource" else part.numbers("kvs")
        single = part.active.NumPhases() == 1
        for nodes, kv in zip(part.terminals(), kvs, strict=False):
            between_phases = sum(node.rpartition(".")[2] in ("1", "2", "3") for node in nodes) > 1
            # A single winding lies between two phases, across a split phase, or from a phase to neutral.
            spans = (1.0,) if not single else (1.0, sqrt(3) / 2, sqrt(3)) if between_phases else (sqrt(3),)
            found[bus_of(nodes[0])] += [(kv * span, part.name) for span in spans]
    return found
