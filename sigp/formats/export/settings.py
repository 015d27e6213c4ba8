"""Inverters' settings in EPRI's common file format, as its OpenDER model reads them."""

import csv
import io

import numpy as np

from sigp.formats.export.folder import file_stems, signature
from sigp.formats.feeders.remarks import Remarks
from sigp.grid.circuit import Circuit
from sigp.grid.curves import IS_POWER, RESPONSE_SECONDS, nominal_volts, outside_ranges, reference_pu
from sigp.grid.devices import PVSystem
from sigp.grid.feeder import Feeder

# In the order of a table's columns.
_POINTS = (*(f"QV_CURVE_{it}{n}" for it in "VQ" for n in "1234"), *(f"PV_CURVE_{it}{n}" for it in "VP" for n in "12"))
_IS_VAR = np.arange(len(_POINTS)) < 8
_CATEGORIES = {"NP_NORMAL_OP_CAT": "CAT_B", "NP_ABNORMAL_OP_CAT": "CAT_III"}  # OpenDER does not run without them
_NO_VAR = 1e-3  # it refuses 0
_SAME_VOLTS = 1e-3  # 2,400 V stands for 4,160 V over the root of 3


def settings_files(
    grid: Feeder | Circuit, points: np.ndarray, on_rated_volts: bool, remarks: Remarks
) -> dict[str, str]:
    """Each inverter's file name and text, from its curves, shape (G, 12)."""
    capability, (base, rated) = grid.supply.capability, _volts(grid)
    names, volts = np.array(grid.inverters, dtype=object), rated if on_rated_volts else base
    least, most = (it / capability.rating for it in capability.reactive_reach)
    shares = points * np.where(IS_POWER, 1 / capability.rating[:, None], (base / volts)[:, None])
    for row, low, high in zip(shares, least, most, strict=True):
        row[:8], row[8:] = _cut(row[:8], low, high), _cut(row[8:], 0.0, 1.0)
    shares = shares.round(10)
    used = np.where(_IS_VAR, shares[:, 4:8].any(axis=1)[:, None], (shares[:, 10:] < 1).any(axis=1)[:, None])

    outside = outside_ranges(shares, np.ones(len(shares)))
    outside[:, 4:8] |= abs(shares[:, 4:8] - shares[:, 4:8].clip(least[:, None], most[:, None])) > 1e-9
    for row, name in zip(outside & used, names, strict=True):
        if row.any():
            what = f"inverters with {', '.join(np.array(_POINTS)[row])} outside IEEE 1547's ranges"
            remarks.add_warning(what, name, advice="The files have them all the same, and a device may refuse them.")
    for i in np.flatnonzero((abs(rated / volts - 1) > _SAME_VOLTS) & used.any(axis=1)).tolist():
        what = f"inverters rated {rated[i]:g} V, whose settings are in per unit of their bus's {base[i]:g} V"
        remarks.add_warning(what, names[i], advice="Make that each device's nominal voltage, or pass --on-rated-volts.")
    what = "inverters with a least power factor, which the format has no setting for"
    advice = "Their files give it as OpenDER's capability curve; a device must keep to it by itself."
    remarks.add_warning(what, *names[(capability.slope < np.inf) & used[:, 0]], advice=advice)

    files = {}
    for i, (name, stem) in enumerate(zip(names, file_stems(grid.inverters), strict=True)):
        rows = {"MT_FILE_INFO_TYPE": "SS", "COMMENT": f"{signature(f'{stem}.csv')} the inverter {repr(name)[:350]}"}
        rows |= _nameplate(capability.rating[i], volts[i], max(most[i], 0), max(-least[i], 0), capability.slope[i])
        settings = _settings(shares[i], used[i], min(capability.p_max[i] / capability.rating[i], shares[i, 10:].max()))
        text = io.StringIO()
        lines = [("PARAMETER", "VALUE"), *rows.items(), *((f"{key}-SS", it) for key, it in settings.items())]
        csv.writer(text, lineterminator="\n").writerows(lines)
        files[f"{stem}.csv"] = text.getvalue()
    return files


def _volts(grid: Feeder | Circuit) -> tuple[np.ndarray, np.ndarray]:
    """The voltage that each inverter's curves take as 1, and its rated one. Of three phases, both are line to line."""
    if isinstance(grid, Feeder):
        return (volts := 1e3 * grid.kv[grid.inverter_kva > 0]), volts
    spans = np.array([np.sqrt(3) if _is_three_phase_wye(it) else 1.0 for it in grid.pv_systems])
    return spans * nominal_volts(grid), spans * [it.rated_volts for it in grid.pv_systems]


def _is_three_phase_wye(system: PVSystem) -> bool:
    return len(system.ports) == 3 and not system.is_delta


def _cut(curve: np.ndarray, low: float, high: float) -> np.ndarray:
    """The curve within these powers: a point beyond them slides along it. If that takes more points, as it is."""
    x, y = np.split(curve, 2)
    slid, kept = x.copy(), y.clip(low, high)
    for k in np.flatnonzero(np.diff(kept)):
        slid[k : k + 2] += (kept - y)[k : k + 2] * (x[k + 1] - x[k]) / (y[k + 1] - y[k])
    corners = np.r_[x, slid]
    same = np.allclose(np.interp(corners, slid, kept), np.interp(corners, x, y).clip(low, high), rtol=0, atol=1e-9)
    return np.r_[slid, kept] if same else curve


def _nameplate(kva: float, volts: float, gives: float, takes: float, slope: float) -> dict[str, str]:
    """What the settings are shares of, and the capability that sigp took the inverter to have."""
    va = 1e3 * kva
    numbers = {"NP_P_MAX": va, "NP_VA_MAX": va}
    numbers |= {"NP_Q_MAX_INJ": max(gives * va, _NO_VAR), "NP_Q_MAX_ABS": max(takes * va, _NO_VAR)}
    numbers |= {"NP_P_MAX_CHARGE": 0, "NP_APPARENT_POWER_CHARGE_MAX": 0, "NP_AC_V_NOM": volts}
    rows = _CATEGORIES | {key: _number(it) for key, it in numbers.items()}
    if slope == np.inf:  # OpenDER would otherwise give less reactive power under a fifth of the rating
        return rows | {"NP_Q_CAPABILITY_LOW_P": "SAME"}
    for side, q in (("INJ", gives), ("ABS", takes)):
        rows |= {f"P_Q_{side}_PU": f"0 {_number(q / slope)} 1", f"Q_MAX_{side}_PU": f"0 {_number(q)} {_number(q)}"}
    return rows


def _settings(shares: np.ndarray, used: np.ndarray, p_max: float) -> dict[str, str]:
    reference = float(reference_pu(shares).round(8))
    values = np.r_[shares[:4] - (reference - 1), shares[4:]]  # an inverter moves these points by VRef less 1
    points = [(key, _number(it)) for key, it in zip(_POINTS, values, strict=True)]
    modes = {"AP_LIMIT": p_max < 1, "CONST_PF_MODE": False, "CONST_Q_MODE": False, "QP_MODE": False}
    modes |= {"QV_MODE": used[0], "PV_MODE": used[-1]}
    rows = {f"{key}_ENABLE": "ENABLED" if on else "DISABLED" for key, on in modes.items()}
    if modes["AP_LIMIT"]:
        rows["AP_LIMIT"] = _number(p_max)
    if modes["QV_MODE"]:
        rows |= {"QV_VREF": _number(reference), "QV_VREF_AUTO_MODE": "DISABLED"}
        rows |= dict(points[:8], QV_OLRT=_number(RESPONSE_SECONDS[0]))
    if modes["PV_MODE"]:
        rows |= dict(points[8:], PV_OLRT=_number(RESPONSE_SECONDS[1]))
    return rows


def _number(value: float) -> str:
    return np.format_float_positional(round(value, 8) + 0.0, trim="-")
