"""The complete list of broken limits, of which messages name only the first few."""

from collections.abc import Mapping

import numpy as np

from sigp.formats.tables.writing import write_results
from sigp.grid.breaches import Tally
from sigp.support.storage import PathLike


def write_breaches(path: PathLike, tallies: Mapping[str, Tally]) -> None:
    """A row for each strategy and each limit that it breaks."""
    with write_results(path, ["strategy", *Tally.COLUMNS], digits=8) as writer:
        for strategy, tally in tallies.items():
            if len(tally):
                kinds, places, *numbers = zip(*tally.rows(), strict=True)
                writer.write(np.column_stack(numbers), [strategy] * len(kinds), kinds, places)
