"""The `sigp` command: arguments and messages, nothing else.

A command imports what it works with when it runs, so `--help` loads neither numba nor pandas.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from sigp.cli import control, curves, export, feeders, meters, models, sensors, solving
from sigp.cli.messages import say
from sigp.cli.options import with_groups
from sigp.cli.progress import telling_of_compiling
from sigp.cli.signals import unwinding_on_sigterm
from sigp.errors import SigpError, SigpNote, SigpWarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    models.demo,
    feeders.convert,
    meters.meters,
    feeders.profiles,
    feeders.flow,
    curves.curves,
    solving.solve,
    solving.check,
    sensors.sensors,
    models.train,
    models.predict,
    control.control,
    models.evaluate,
    export.export,
):
    app.command()(with_groups(_command))


@app.callback(invoke_without_command=True)
def _root(show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Learn a feeder's optimal power flow, and set its solar inverters in microseconds."""
    if show_version:
        from importlib.metadata import version

        print(version("sigp"))
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. A user's mistake is one message and the exit status 2."""
    with warnings.catch_warnings(), telling_of_compiling(), unwinding_on_sigterm():
        warnings.simplefilter("default", SigpWarning)
        warnings.showwarning = lambda text, kind, *_, **__: say(f"{'note' if kind is SigpNote else 'warning'}: {text}")
        try:
            app(arguments, prog_name="sigp")
        except SigpError as error:
            say(f"error: {error}")
        except OSError as error:
            say(f"error: {os.fsdecode(error.filename or 'input or output')}: {error.strerror or error}.")
        except MemoryError:
            say("error: out of memory. Try a smaller --budget, or fewer --targets.")
    sys.exit(2)
