"""What a reader merged, froze or left out, so that nothing is lost in silence."""

from collections import defaultdict

from sigp.errors import name_some, note, warn


class Remarks:
    """Notes and warnings about one source, each with the names that it applies to."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._notes: dict[str, list[str]] = defaultdict(list)
        self._warnings: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(self, what: str, *names: str) -> None:
        """Remember that these were merged, frozen, left out or taken in one way of several."""
        if names:
            self._notes[what] += names

    def add_warning(self, what: str, *names: str, advice: str) -> None:
        """Likewise, where the setpoints may not be what the user expects. `advice` is whole sentences."""
        if names:
            self._warnings[what, advice] += names

    def tell(self) -> None:
        """Tell the user all that has not been told yet."""
        for what, names in self._notes.items():
            note(self._sentence(what, names))
        for (what, advice), names in self._warnings.items():
            warn(f"{self._sentence(what, names)} {advice}")
        self._notes.clear()
        self._warnings.clear()

    def _sentence(self, what: str, names: list[str]) -> str:
        return f"{self._source}: {what} ({len(names)}): {name_some(names, 4)}."
