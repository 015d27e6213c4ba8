"""Finding the feeder's bus for a name in a table."""

from collections import defaultdict

from sigp.grid.feeder import Feeder


class BusFinder:
    """Names match exactly or, failing that, in any letter case where only one bus fits."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._folded: dict[str, list[str]] = defaultdict(list)
        for bus in feeder.bus:
            self._folded[bus.casefold()].append(bus)

    def find(self, name: str) -> str | None:
        """The feeder's own spelling, or None."""
        if name in self._feeder.index:
            return name
        matches = self._folded.get(name.casefold(), [])
        return matches[0] if len(matches) == 1 else None

    def complaint(self, name: str) -> str:
        """What to say of a name that was not found."""
        alike = [bus for bus in self._feeder.bus if _as_number(bus) == _as_number(name)]
        hint = f' Is it "{alike[0]}", changed by a spreadsheet? Bus names are text.' if alike else ""
        return f'unknown bus "{name}": the feeder has none of that name.{hint}'


def _as_number(name: str) -> str:
    return name.removesuffix(".0").lstrip("0")
