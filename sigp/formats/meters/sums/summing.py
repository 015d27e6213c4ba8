"""Meters summed into loads and solar, and what the user should know of the result."""

from collections.abc import Mapping, Sequence

import numpy as np

from sigp.errors import name_some, note, warn
from sigp.formats.meters.cleaning.series import Series
from sigp.formats.meters.cleaning.traces import HOUR, Trace, resample
from sigp.formats.meters.findings import Findings
from sigp.formats.meters.options import Options
from sigp.formats.meters.sums.columns import Columns
from sigp.formats.meters.sums.mapping import GENERATORS, Site
from sigp.formats.meters.survey import Survey
from sigp.grid.grid import Grid

_FAR_ABOVE = 20
_GAP_ADVICE = "`train --sensors` takes gaps; for other commands, pass --fill interpolate, previous or zero."


class Summing:
    """Adds meters to the columns of conditions, on the rows whose edges are `rows`."""

    def __init__(
        self, survey: Survey, rows: np.ndarray, columns: Columns, options: Options, findings: Findings
    ) -> None:
        self._survey, self._rows, self._columns = survey, rows, columns
        self._options, self._findings = options, findings
        self._kwh = dict.fromkeys(("in", "out", "solar", "generators"), 0.0)
        self._causes: dict[str, None] = {}  # of a difference between the energy metered and written
        self._net: dict[str, dict[str, None]] = {}  # what net metering means, and where

    def add(self, sites: Mapping[str, Site], feeder: Grid) -> None:
        """`sites` is in the order of the meters' numbers."""
        read = {n: it for n, it in enumerate(sites.items()) if n in self._survey.meters}
        for n in [n for n, (_, it) in read.items() if it.kind in GENERATORS]:
            self._add_generator(*read.pop(n), self._survey.series(n))
        kinds = {n: {(it.flow, it.reactive) for it, _, _ in self._survey.meters[n]} for n in read}
        metered = {it.inverter for n, (_, it) in read.items() if it.kind == "solar" or ("solar", False) in kinds[n]}
        no_kvar = {it.load for n, (_, it) in read.items() if not any(reactive for _, reactive in kinds[n])}
        behind = {}
        for n, (name, site) in read.items():
            series = self._survey.series(n)
            active, reactive = ([it for it in series if it.reactive == wanted] for wanted in (False, True))
            if site.kind == "solar":
                self._add_solar(name, site, active)
                continue
            self._add_load(name, site, active, solar_metered=site.inverter in metered)
            if site.kind == "net" and site.inverter in metered and ("solar", False) not in kinds[n]:
                behind[site.inverter] = site.load
            if reactive and site.load in no_kvar:
                self._findings.add("Reactive readings left out, as not all meters there have them", f'"{site.load}"')
            for it in reactive if site.load not in no_kvar else ():
                self._columns.add(f"load_kvar:{site.load}", self._on_rows(name, _inward(it)))
        for inverter, rating in zip(feeder.inverters, feeder.rating_kva, strict=True):
            if (column := f"pv_kw:{inverter}") in self._columns:
                solar = self._columns.get(column)
                if inverter in behind:
                    self._columns.add(f"load_kw:{behind[inverter]}", solar)
                    self._remark(_RESTORED, behind[inverter])
                self._check_solar(inverter, solar, rating)
        for load, nominal in zip(feeder.demand.names, feeder.demand.kw, strict=True):
            if nominal > 0 and (peak := np.fmax.reduce(self._columns.get(f"load_kw:{load}"))) > _FAR_ABOVE * nominal:
                place = f'"{load}" has {peak:,.0f} kW for {nominal:,.4g}'
                self._findings.add("Loads far above their nominal power", place, 1, "Check --unit and --cumulative.")

    def _add_generator(self, name: str, site: Site, series: Sequence[Series]) -> None:
        """A channel that names no direction counts what a battery draws, and mostly what a generator gives."""
        if any(it.flow == "solar" for it in series):
            series = [it for it in series if it.flow == "solar" or it.reactive]
        unnamed = [it for it in series if it.flow == "net" and not it.reactive]
        gives = site.kind == "generator" and sum(it.trace.kwh for it in unnamed) > 0
        if unnamed and site.kind == "battery":
            advice = "If that is wrong, give import and export a column each."
            self._findings.add(
                "Batteries with one signed channel, read as positive in charging", f'"{name}"', 1, advice
            )
        for it in series:
            trace = it.trace if it.flow == "solar" or (gives and it.flow == "net") else _inward(it).scaled(-1)
            self._kwh["generators"] += 0 if it.reactive else trace.kwh
            self._columns.add(f"{'gen_kvar' if it.reactive else 'gen_kw'}:{site.load}", self._on_rows(name, trace))

    def _add_solar(self, name: str, site: Site, series: Sequence[Series]) -> None:
        series = [it for it in series if it.flow == "solar"] or series
        exports = any(it.flow == "export" for it in series)
        traces = [it.trace.scaled(-1) if exports and it.flow == "import" else it.trace for it in series]
        if (
            not exports
            and sum(it.kwh for it in traces) < 0
            and min(np.nanmin(it.kw) for it in traces) < -2 * max(np.nanmax(it.kw) for it in traces)
        ):
            self._findings.add("Solar meters that count generation as negative, and are turned round", f'"{name}"')
            traces = [it.scaled(-1) for it in traces]
        for trace in traces:
            self._kwh["solar"] += trace.kwh
            self._columns.add(f"pv_kw:{site.inverter}", self._on_rows(name, trace))

    def _add_load(self, name: str, site: Site, series: Sequence[Series], *, solar_metered: bool) -> None:
        exports = [it for it in series if it.flow == "export" or (it.flow != "solar" and (it.trace.kw < 0).any())]
        as_solar = bool(exports and site.inverter and not solar_metered)
        restored = bool(exports or site.kind == "net") and any(it.flow == "solar" for it in series)
        for it in series:
            if it.flow == "solar":
                if site.inverter:
                    self._add_solar(name, site, [it])
                    if restored:
                        self._columns.add(f"load_kw:{site.load}", self._on_rows(name, it.trace, report=False))
                        self._remark(_RESTORED, site.load)
                else:
                    self._findings.add(
                        "Generation where there is no inverter, left out", f'"{name}"', 1, "See --inverters."
                    )
                continue
            if it.flow != "export" and self._follows_the_sun(it.trace):
                advice = "If that is solar or export, say so with --as, or with its kind in the map."
                self._findings.add("Loads that draw power only by day", f'"{name}"', 1, advice)
            inward = _inward(it)
            drawn, fed = inward.positive(), inward.scaled(-1).positive()
            self._kwh["in"] += drawn.kwh
            self._kwh["out"] += fed.kwh
            if fed.kwh:
                self._causes["export is written as solar" if as_solar else "export is taken off the load"] = None
            if not as_solar:
                self._columns.add(f"load_kw:{site.load}", self._on_rows(name, inward))
                continue
            if it.flow != "export" or drawn.kwh:
                self._columns.add(f"load_kw:{site.load}", self._on_rows(name, drawn))
            if it.flow == "export" or (it.trace.kw < 0).any():
                self._columns.add(f"pv_kw:{site.inverter}", self._on_rows(name, fed, report=it.flow == "export"))
        if as_solar:
            self._remark(_ONLY_NET, site.load)
        elif site.kind == "load" and not restored and any((_inward(it).kw < 0).any() for it in exports):
            self._remark(_TWICE if site.inverter else _NO_INVERTER, site.load)

    def _follows_the_sun(self, trace: Trace) -> bool:
        """Whether it is at nothing for much of the time, and all night."""
        idle = abs(trace.kw) <= np.fmax.reduce(trace.kw) / 1000
        if not 0.25 < idle.mean() < 1:
            return False
        night = (self._survey.clock.local(trace.edges[:-1]) + HOUR) % (24 * HOUR) < 4 * HOUR
        return bool(night.any() and (idle | np.isnan(trace.kw))[night].all())

    def _on_rows(self, meter: str, trace: Trace, *, report: bool = True) -> np.ndarray:
        (first, last), gaps = self._survey.period, np.isnan(trace.kw)
        starts = np.r_[
            [first] * int(first < trace.edges[0]),
            trace.edges[:-1][gaps],
            [trace.edges[-1]] * int(trace.edges[-1] < last),
        ]
        if len(starts) and report:
            hours = (last - first - np.diff(trace.edges)[~gaps].sum()) / HOUR
            place = f'"{meter}" lacks {hours:,.4g} h, first at {self._survey.clock.label(int(starts[0]))}'
            advice = (
                f"They are filled ({self._options.fill})."
                if self._options.fill
                else f"They are left empty. {_GAP_ADVICE}"
            )
            self._causes["gaps are filled" if self._options.fill else "a cell with a gap is left empty"] = None
            self._findings.add("Gaps", place, len(starts), advice)
        return resample(trace, self._rows, self._survey.period, self._options.fill)

    def _check_solar(self, inverter: str, solar: np.ndarray, rating: float) -> None:
        if (solar < 0).any():
            kwh = -solar[solar < 0].sum() * (self._rows[1] - self._rows[0]) / HOUR
            self._findings.add("Inverters with negative solar, clipped to 0", f'"{inverter}" by {kwh:,.3g} kWh')
            self._columns.set(f"pv_kw:{inverter}", solar.clip(0))
            self._causes["negative solar is clipped"] = None
        if (solar > 2 * rating).any():
            place = f'"{inverter}" has {np.nanmax(solar):,.0f} kW on {rating:,.4g} kVA'
            self._findings.add("Inverters with solar far above their rating", place, 1, "Check the unit and the map.")

    def _remark(self, meaning: str, load: str) -> None:
        self._net.setdefault(meaning, {})[load] = None
        if meaning == _RESTORED:
            self._causes["the solar behind a net meter is added to its load"] = None

    def tell(self, names: Sequence[str]) -> None:
        """The energy as metered and as written in these columns, and what net metering means for the solar."""
        written, hours = dict.fromkeys(("load_kw", "pv_kw", "gen_kw"), 0.0), (self._rows[1] - self._rows[0]) / HOUR
        for name in names:
            if (kind := name.partition(":")[0]) in written:
                written[kind] += float(np.nansum(self._columns.get(name))) * hours
        drawn, fed, solar, generated = map(_energy, self._kwh.values())
        more = f" Generators and batteries gave {generated}." * bool(self._kwh["generators"])
        note(f"Energy as metered: {drawn} in to customers, {fed} out of them, and {solar} of solar.{more}")
        load, pv, gen = map(_energy, written.values())
        if (load, pv, gen) != (drawn, solar, generated) or self._kwh["out"]:
            causes = [*self._causes, *["what has no meter is scaled"] * (self._options.unmetered == "scaled")]
            more = f", and {gen} of generators" * bool(more)
            note(f"Energy as written: {load} of load and {pv} of solar{more} ({'; '.join(causes) or 'rounding'}).")
        for meaning, loads in self._net.items():
            (note if meaning == _RESTORED else warn)(meaning.format(name_some(list(loads))))


_ONLY_NET = (
    "Only net power is metered at {}. Import is written as the load and export as the solar, so the flow into the grid "
    "is right, but both lack the solar that is used on site. Results understate the solar that could be curtailed, "
    "and overstate the reactive power that inverters have room for."
)
_NO_INVERTER = (
    "Meters export at {}, where there is no inverter. The export is written as negative load, which sigp cannot "
    "control. To control that solar, pass --inverters."
)
_TWICE = (
    "Load meters export at {}, where solar is metered too. If that solar is behind them, it now counts twice: give "
    'those meters the kind "net" in the map.'
)
_RESTORED = "At {}, the load is the net power plus the metered solar."


def _energy(kwh: float) -> str:
    return f"{kwh:z,.{0 if abs(kwh) >= 1000 else 2}f} kWh"


def _inward(series: Series) -> Trace:
    """Positive towards the customer. Some files write export with a minus sign, and some without."""
    return series.trace.scaled(-1) if series.flow == "export" and series.trace.kwh >= 0 else series.trace
