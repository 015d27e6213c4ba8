"""A feeder from any source."""

from collections.abc import Mapping
from pathlib import Path

from sigp.formats.feeder_table import read_feeder_table, read_inverters
from sigp.formats.table import Dialect, TableSource
from sigp.grid.bundled import BUNDLED, bundled_feeder
from sigp.grid.feeder import Feeder


def read_feeder(
    source: TableSource,
    *,
    inverters: TableSource | Mapping[str, float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Feeder:
    """Read a feeder."""
    dialect = Dialect(encoding, decimal, sheet)
    if isinstance(source, str) and source in BUNDLED and not Path(source).is_file():
        feeder = bundled_feeder(source)
    else:
        feeder = read_feeder_table(source, dialect)
    if inverters is None:
        return feeder
    return feeder.with_inverters(
        inverters if isinstance(inverters, Mapping) else read_inverters(inverters, feeder, dialect)
    )
