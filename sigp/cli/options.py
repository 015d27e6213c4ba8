"""Arguments, and groups of options, that several commands share."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sigp.cli.outputs import check_outputs
from sigp.control.decision import MOST_MOVES, RISK
from sigp.errors import InputError
from sigp.support.choices import Fill, Objective, Regulators, Solver

if TYPE_CHECKING:
    from sigp.formats.series.conditions import Stream
    from sigp.formats.series.instants import Instants
    from sigp.formats.tables.table import Dialect
    from sigp.grid.curves import Curves
    from sigp.grid.grid import Grid
    from sigp.grid.limits import Limits
    from sigp.opf.batch import Workers
    from sigp.opf.opf import OPF

FeederPath = Annotated[
    str,
    Argument(
        metavar="FEEDER",
        help="A feeder table; a circuit's .json; a pandapower, MATPOWER or OpenDSS file; ieee13 or ieee123.",
    ),
]
ConditionsPath = Annotated[str, Argument(metavar="CONDITIONS", help="A table of loads and available solar.")]
ProblemPath = Annotated[
    str, Argument(metavar="MODEL|FEEDER", help="A file from `sigp train`; or a feeder, with no training.")
]
HistoryPath = Annotated[
    str, Argument(metavar="HISTORY", help="A table of loads and available solar. It may have gaps.")
]
ModelPath = Annotated[str, Argument(metavar="MODEL", help="A file from `sigp train`.")]
Out = Annotated[str, Option(metavar="FILE", help="The file to write, CSV, .xlsx or .parquet; - for standard output.")]
BrokenLimits = Annotated[str | None, Option(metavar="FILE", help="Also write a table of every limit that is broken.")]
CurvesOption = Annotated[
    str | None,
    Option(
        "--curves",
        metavar="CURVES",
        help="What the inverters follow: a table, ieee1547, as4777, or source for the script's own InvControl.",
    ),
]
RegulatorsOption = Annotated[
    Regulators | None,
    Option(
        help="A circuit's taps and capacitors: fixed as given, live under their own controls, or set by sigp.  "
        "[default: a model's own, or fixed]"
    ),
]
MaxMoves = Annotated[
    int | None,
    Option(
        help=f"With --regulators set: the most steps of each tap or capacitor in 24 hours.  [default: {MOST_MOVES}]"
    ),
]
LiveOption = Annotated[
    Regulators,
    Option(metavar="[fixed|live]", help="A circuit's taps and capacitors: as given, or under their own controls."),
]
Gap = Annotated[float, Option(help="The gap that a certificate allows, in percent of the losses.")]
Risk = Annotated[
    float | None,
    Option(help=f"From sensors: the chance allowed, at one instant, that any limit is broken.  [default: {RISK}]"),
]
SensorsPath = Annotated[str | None, Option(metavar="FILE", help="A table quantity,std of what is measured.")]
Shared = Annotated[bool, Option("--shared", help="The same curves for every inverter, in shares of its rating.")]
MaxCurtailment = Annotated[
    float | None, Option(metavar="PERCENT", help="The most of its solar energy that any one inverter should lose.")
]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]


@dataclass(frozen=True)
class Reading:
    """How to read tables."""

    encoding: Annotated[str | None, Option(help="Of text that is neither Unicode nor Windows-1252.")] = None
    decimal: Annotated[str | None, Option(help='"." or ",", where the numbers do not tell.')] = None
    sheet: Annotated[str | None, Option(help="Of a workbook in which several fit.")] = None

    @property
    def dialect(self) -> "Dialect":
        from sigp.formats.tables.table import Dialect

        return Dialect(self.encoding, self.decimal, self.sheet)


@dataclass(frozen=True)
class ConditionsOptions(Reading):
    """How to read conditions."""

    fill: Annotated[Fill | None, Option(help="How to fill gaps in the conditions.")] = None

    def history(self, path: str, feeder: "Grid") -> Any:
        """All of it, with its times and its gaps."""
        from sigp.formats.series.conditions import read_conditions

        return read_conditions(path, feeder, fill=self.fill, keep_gaps=True, **vars(self.dialect))

    def stream(self, path: str, feeder: "Grid", *, out: str = "-", trained: bool = False) -> "Stream":
        """Its blocks, unless it has more rows than fit in `out`."""
        from sigp.formats.series.conditions import stream_conditions
        from sigp.formats.tables.sheet_writer import room_in

        return stream_conditions(path, feeder, self.dialect, self.fill, room=room_in(out), trained=trained)

    def pose(self, path: str, opf: "OPF", *, out: str = "-") -> tuple["OPF", Iterator["Instants"]]:
        """As `stream`, with the OPF whose theta has all that the table gives."""
        grid, blocks = self.stream(path, opf.feeder, out=out)
        return opf.within(grid, opf.limits, opf.solver), blocks


@dataclass(frozen=True)
class FeederOptions:
    """What to take from a feeder's source, and what to add."""

    phases: Annotated[
        bool, Option("--phases", help="Read every conductor of an unbalanced circuit, not its balanced equivalent.")
    ] = False
    inverters: Annotated[
        str | None,
        Option(metavar="FILE", help="A table bus,kva (on a circuit, or load,kva) in place of the feeder's inverters."),
    ] = None
    generators_as_inverters: Annotated[
        bool, Option("--generators-as-inverters", help="Take an OpenDSS script's generators as inverters.")
    ] = False
    limits: Annotated[
        str | None,
        Option(
            metavar="FILE", help="A table of place and limits, such as v_max_pu or max_a, that overrule all others."
        ),
    ] = None
    substation: Annotated[str | None, Option(metavar="BUS", help="Which feeder, where a network has several.")] = None

    def read(self, path: str, reading: Reading) -> "Grid":
        from sigp.reading import read_feeder

        return read_feeder(path, **vars(self), **vars(reading.dialect))


@dataclass(frozen=True)
class BandOptions:
    """Limits beside the feeder's own. The tighter hold."""

    v_min: Annotated[float | None, Option(help="The lowest voltage allowed, in per unit.  [default: 0.95]")] = None
    v_max: Annotated[float | None, Option(help="The highest.  [default: 1.05]")] = None
    max_export_kw: Annotated[float | None, Option(help="The most power that the substation may take back.")] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: it for name, it in vars(self).items() if it is not None}

    def limits(self) -> "Limits":
        from sigp.grid.limits import Limits

        return Limits(**self.given)


@dataclass(frozen=True)
class ProblemOptions(BandOptions):
    """The limits, and what to minimize within them."""

    minimize: Annotated[
        Objective | None, Option(help="The import, or the losses plus the curtailment.  [default: import]")
    ] = None
    no_curtailment: Annotated[
        bool, Option("--no-curtailment", help="Set reactive power alone, within what the solar leaves of each rating.")
    ] = False

    @property
    def given(self) -> dict[str, Any]:
        given = super().given
        if given.pop("no_curtailment"):
            given["curtailment"] = False
        return given

    def opf(self, feeder: "Grid") -> "OPF":
        from sigp.opf.opf import OPF

        return OPF(feeder, **self.given)


@dataclass(frozen=True)
class LimitOptions(ProblemOptions):
    """The OPF's limits, and its solver."""

    free_substation: Annotated[
        bool, Option("--free-substation", help="Let the OPF choose the substation's voltage too.")
    ] = False
    solver: Annotated[Solver, Option(help="Newton steps along the feeder, or the paper's cone program.")] = "fast"


@dataclass(frozen=True)
class WorkerOptions:
    """Where OPFs are solved."""

    jobs: Annotated[int, Option(help="The number of processes; -1 for all cores.")] = -1
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Solve on this Dask cluster.")] = None

    def workers(self, out: str) -> "Workers":
        """Finished solves are kept beside the output until it is whole."""
        from sigp.opf.batch import Workers
        from sigp.support.storage import check_writable

        if out == "-":
            return Workers(self.jobs, self.scheduler)
        check_writable(Path(checkpoint := f"{Path(out).resolve()}.partial", "chunk"))
        return Workers(self.jobs, self.scheduler, checkpoint)


def curves_of(curves: str | None, path: str, grid: "Grid", reading: Reading) -> "Curves | None":
    """What `--curves` names. `path` is where the grid came from."""
    from sigp.formats.curves import as_curves
    from sigp.formats.opendss.script.recognizing import is_script

    if curves == "source" and not is_script(path):
        raise InputError(f"--curves source needs an OpenDSS script, and {path} is none. Give the script as --curves.")
    return None if curves is None else as_curves(path if curves == "source" else curves, grid, reading.dialect)


def risk_of(risk: float | None, *, from_sensors: bool) -> float:
    """The risk to take. Only control from sensors has one."""
    if risk is not None and not from_sensors:
        raise InputError("--risk applies to control from readings, with a model that was trained with --sensors.")
    return RISK if risk is None else risk


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show each parameter that is a dataclass as that dataclass's options, and check the outputs first."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: it.annotation for name, it in parameters.items() if is_dataclass(it.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [it for name, it in parameters.items() if name not in groups]
    flat += [it for group in members.values() for it in group.values()]

    @wraps(command)
    def run(**arguments: Any) -> None:
        check_outputs(command.__name__, arguments)
        built = {name: group(**{key: arguments.pop(key) for key in members[name]}) for name, group in groups.items()}
        command(**arguments, **built)

    run.__signature__ = inspect.Signature([it.replace(kind=it.KEYWORD_ONLY) for it in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {it.name: it.annotation for it in flat}
    return run
