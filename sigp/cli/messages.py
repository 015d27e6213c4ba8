"""What goes to standard error: notes and summaries."""

import re
import sys
from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sigp.grid.breaches import Tally
    from sigp.grid.limits import Limits


def infeasible_because(limits: "Limits") -> str:
    """The heading of the limits that stay broken."""
    rule = "do no harm" if limits.curtailment else "curtail nothing, even where solar does harm"
    return f"Where nothing is feasible, the setpoints {rule}, and these limits stay broken:"


def say(message: str) -> None:
    """Print a line. Control characters in users' text are spelled out, so they cannot drive the terminal."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], message), file=sys.stderr, flush=True)


def summarize(statuses: Counter[str]) -> None:
    """Say how many rows got each status."""
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    total = statuses.total()
    say(f"{total:,} instant{'s' * (total != 1)}: {counts}." if statuses else "No instants.")


def tell(heading: str, lines: list[str]) -> None:
    """Print a list, unless it is empty."""
    for line in [heading, *(f"  {it}" for it in lines)] if lines else ():
        say(line)


def list_broken(path: str | None, strategy: str, tally: "Tally") -> None:
    """Write every broken limit to the file of `--broken-limits`, or point to that option if some went unnamed."""
    from sigp.formats.breach_table import write_breaches
    from sigp.grid.breaches import MOST_NAMED

    if path is not None:
        write_breaches(path, {strategy: tally})
    elif len(tally) > MOST_NAMED:
        say(f"--broken-limits FILE lists all {len(tally):,}.")
