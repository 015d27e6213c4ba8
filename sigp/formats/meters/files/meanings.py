"""What the user says that columns and channels are, and the table of what each was taken for."""

import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping

from sigp.errors import InputError, name_some, note, warn
from sigp.support.choices import Meaning

GIVEN = "given by --as"
_MOST_LINES = 40


class Meanings:
    """Looks up `--as`, and keeps every choice that was made.

    Attributes:
        said: The user's meanings, by name.
        unnamed: Codes that may be directions, and were read as one series.
    """

    def __init__(self, said: Mapping[str, Meaning]) -> None:
        self.said, self._names = said, {_folded(it): it for it in said}
        self.unnamed: dict[str, None] = {}
        self._unused = dict.fromkeys(said)
        self._files: dict[tuple[str, str, str], dict[str, None]] = defaultdict(dict)
        self._doubts: dict[str, None] = {}

    def find(self, source: str, *names: str) -> str | None:
        """The name in `said` of what goes by any of these. FILE:NAME comes before NAME."""
        for name in (*(f"{source}:{it}" for it in names), *names) if self.said else ():
            if found := name if name in self.said else self._names.get(_folded(name)):
                self._unused.pop(found, None)
                return found
        return None

    def take(self, source: str, name: str, meaning: str, why: str) -> None:
        """Add a line to the table."""
        self._files[name, meaning, why][source] = None

    def leave(self, source: str, name: str, why: str, doubt: str | None = None) -> None:
        """Likewise. Unless it is plainly no reading, `doubt` is its name for `--as`."""
        self.take(source, name, "left out", why)
        if doubt:
            self._doubts[doubt] = None

    def check_used(self) -> None:
        """A name that fits nothing is a slip, and would leave a guess in force."""
        if self._unused:
            known = name_some(list(dict.fromkeys(name for name, _, _ in self._files)), 20)
            raise InputError(f"--as {name_some(list(self._unused))} names no column and no channel. There are {known}.")

    def table(self) -> list[dict[str, str]]:
        """Files that agree share a line."""
        return [
            {"file": next(iter(files)) + f" and {len(files) - 1:,} more" * (len(files) > 1)}
            | dict(zip(("name", "taken_as", "why"), choice, strict=True))
            for choice, files in self._files.items()
        ]

    def tell(self) -> None:
        """The table, as a note for each line."""
        rows = [["File", "Column or channel", "Taken as", "Why"], *(list(it.values()) for it in self.table())]
        widths = [max(map(len, column)) for column in zip(*rows[:_MOST_LINES], strict=True)]
        for row in rows[:_MOST_LINES]:
            note("  ".join(map(str.ljust, row, widths)).rstrip())
        if len(rows) > _MOST_LINES:
            note(f"The table has {len(rows) - _MOST_LINES:,} more lines.")

    def warn_of_doubts(self) -> None:
        """Once no question is left that would settle them."""
        if codes := list(self.unnamed):
            example = ask((it, "import") for it in codes[:20])
            warn(f"Rows of {name_some(codes)} name no direction, so they are taken as net. {example}")
        if doubts := list(self._doubts):
            warn(f"Left out, but may matter: {name_some(doubts)}. {ask((it, 'ignore') for it in doubts[:20])}")


def ask(guesses: Iterable[tuple[str, Meaning]]) -> str:
    """The end of a message about these names. Its example counts no direction twice."""
    example: dict[str, Meaning] = {}
    for name, guess in guesses:
        guess = "import" if guess == "net" else guess
        example.setdefault(name, "ignore" if guess in example.values() else guess)
    return f"Say whether each is import, export, solar, net or to ignore, as in: {as_options(example)}"


def as_options(meanings: Mapping[str, Meaning]) -> str:
    """Ready for a shell. No full stop may follow."""
    return " ".join(f"--as {shlex.quote(f'{name}={meaning}')}" for name, meaning in meanings.items())


def _folded(name: str) -> str:
    """Messages spell control characters out, so a name may come back that way."""
    return " ".join("".join(it if it.isprintable() else repr(it)[1:-1] for it in name).casefold().split())
