"""Finding the grid's bus, load or inverter for a name in a table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from sigp.grid.circuit import Circuit
from sigp.grid.grid import GENERATION, SOURCE_PU, Grid

POWERS = ("load_kw", "load_kvar", "pv_kw")
SETPOINTS = ("p_kw", "q_kvar")


class NameFinder:
    """Names of one kind. They match exactly or, failing that, in any letter case where only one fits."""

    def __init__(self, names: Sequence[str], kind: str, owner: str, aliases: Mapping[str, str] | None = None) -> None:
        self.names, self.kind, self._owner = names, kind, owner
        self.index = {name: n for n, name in enumerate(names)}
        self._folded: dict[str, list[str]] = defaultdict(list)
        for name in names:
            self._folded[name.casefold()].append(name)
        for alias, name in (aliases or {}).items():
            self._folded.setdefault(alias.casefold(), [name])

    def find(self, name: str) -> str | None:
        """The grid's own spelling, or None."""
        if name in self.index:
            return name
        matches = self._folded.get(name.casefold(), [])
        return matches[0] if len(matches) == 1 else None

    def complaint(self, name: str) -> str:
        """What to say of a name that was not found."""
        hint = ""
        if alike := [known for known in self.names if _as_number(known) == _as_number(name)]:
            hint = f' Is it "{alike[0]}", changed by a spreadsheet? {self.kind.capitalize()} names are text.'
        elif longer := [known for known in self.names if known.casefold().endswith(f" {name.casefold()}")]:
            hint = f' Is it "{longer[0]}"?'
        return f'unknown {self.kind} "{name}": the {self._owner} has none of that name.{hint}'


class Naming:
    """What a time series names: on a feeder, buses; on a circuit, its devices, transformers and capacitors.

    Attributes:
        finders: By quantity, for conditions and for setpoints.
        conditions: The quantities that conditions may give.
        headings: What the long form may call its column of names, the preferred one first.
    """

    def __init__(self, grid: Grid) -> None:
        self.headings: tuple[str, ...]
        if isinstance(grid, Circuit):
            self.headings = ("load", "name", "bus")
            with_kind = {it.name: name for it, name in zip(grid.generators, grid.generation.names, strict=True)}
            self.finders = {
                **dict.fromkeys(POWERS[:2], NameFinder(grid.demand.names, "load", "circuit")),
                **dict.fromkeys(("pv_kw", *SETPOINTS), NameFinder(grid.inverters, "inverter", "circuit")),
                "tap": NameFinder(_settable(grid, "tap"), "transformer with a tap", "circuit"),
                "on": NameFinder(_settable(grid, "on"), "switched capacitor", "circuit"),
                **dict.fromkeys(GENERATION, NameFinder(grid.generation.names, "generator", "circuit", with_kind)),
                SOURCE_PU: NameFinder(grid.bus[:1], "source's bus", "circuit"),
            }
        else:
            self.headings = ("bus",)
            quantities = *POWERS, *SETPOINTS, *GENERATION, SOURCE_PU
            self.finders = dict.fromkeys(quantities, NameFinder(grid.bus, "bus", "feeder"))
        self.conditions = tuple(quantity for quantity in self.finders if quantity not in SETPOINTS)

    def pattern(self, quantity: str) -> str:
        """A column's name for a message, such as "load_kw:<bus>"."""
        return f"{quantity}:<{self.finders[quantity].kind}>"


def column_name(quantity: str, name: str) -> str:
    """As in theta. The source's voltage needs no name."""
    return f"{quantity}:{name}" if name else quantity


def _settable(grid: Grid, kind: str) -> list[str]:
    return [name.removeprefix(f"{kind}:") for name in grid.settings if name.startswith(f"{kind}:")]


def _as_number(name: str) -> str:
    return name.removesuffix(".0").lstrip("0")
