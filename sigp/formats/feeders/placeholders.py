"""Stated limits that may only fill a column, as they do in cases that were made for a power flow alone."""

from math import inf

from sigp.formats.feeders.remarks import Remarks

NO_EXPORT = "substations that allow no export"
_TO_ALLOW_EXPORT = (
    "That is PMIN in MATPOWER, or min_p_mw in pandapower. Solar that the loads cannot take will be curtailed, and "
    "--max-export-kw can only tighten the cap. To allow export, pass --limits (in Python, limits) a table with the "
    'header "place,max_export_kw" and the row "{},none", or the kW that may be exported in place of none.'
)


def voltage_band(remarks: Remarks, bus: str, v_min_pu: float, v_max_pu: float) -> tuple[float, float]:
    """The bus's limits, or none if they are equal."""
    if v_min_pu != v_max_pu:
        return v_min_pu, v_max_pu
    remarks.add("buses whose two voltage limits are equal, which are not enforced", bus)
    return 0.0, inf


def export_cap_kw(remarks: Remarks, substation: str, least_kw: float, load_kw: float) -> float:
    """The cap that the source's least power sets, or none if that is above the whole load.

    A least power of 0 may be meant, so it holds. It is often not, so it gets a warning.
    """
    if least_kw > max(load_kw, 0.0):
        remarks.add(f"a least import of {least_kw:g} kW, which is above the whole load, not enforced", substation)
        return inf
    if least_kw >= 0:
        what = f"{NO_EXPORT}, as their least power is {abs(least_kw):g} kW"
        remarks.add_warning(what, substation, advice=_TO_ALLOW_EXPORT.format(substation))
    elif least_kw > -inf:
        remarks.add(f"the source's least power, kept as a cap on export of {-least_kw:g} kW", substation)
    return 0.0 - least_kw
