"""Progress on standard error: of a command's stages, and of compiling."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType
from typing import Any

from sigp.cli.messages import say

Show = Callable[[str, int, int | None], None]

COMPILING = "Compiling for this machine, which can take minutes. Later runs start at once if a folder is writable."
_SECONDS_BETWEEN_LINES = 10.0
_drawn: list[Any] = []  # the bars on the terminal, which has room for one set


@contextmanager
def progress_bars(*, shown: bool = True) -> Iterator[Show]:
    """A function of a stage's name, how much is done, and the total if known. It draws only on a terminal."""
    if not (shown and (_drawn or sys.stderr.isatty())):  # under bars, standard error is rich's stand-in
        yield lambda stage, done, total: None
        return
    with ExitStack() as stack:
        if not _drawn:
            _drawn.append(stack.enter_context(_new_bars()))
            stack.callback(_drawn.clear)
        bars, tasks = _drawn[0], dict[str, int]()

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=total)
                stack.callback(bars.remove_task, tasks[stage])
            bars.update(tasks[stage], completed=done, total=total)

        yield show


def _new_bars() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def telling_of_compiling() -> Iterator[None]:
    """From the first code that is not found in the cache, say that it is compiled, and show how far that is."""
    logger, watched = logging.getLogger("sigp.support.compiling"), list[_Compilation]()
    with ExitStack() as stack:

        def intercept(_: logging.LogRecord) -> bool:
            if not watched:
                from numba.core import event

                say(COMPILING)
                event.Listener.register(_Compilation)  # to inherit would import numba at every start
                watched.append(_Compilation())
                stack.enter_context(event.install_listener("numba:compile", watched[0]))
            return False

        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeFilter, intercept)
        logger.setLevel(logging.INFO)
        logger.addFilter(intercept)
        yield


class _Compilation:
    """Listens to numba, and counts sigp's functions: those compiled, of all that the one called from Python needs.

    On a terminal that is a bar, and elsewhere a line now and then.
    """

    def __init__(self) -> None:
        self._depth, self._told, self._bar = 0, time.monotonic(), ExitStack()
        self._compiled: set[CodeType] = set()

    def notify(self, event: Any) -> None:
        function = event.data["dispatcher"].py_func
        if not function.__module__.startswith("sigp."):
            return
        if not self._depth:
            self._stage, self._needed = f"Compiling {function.__module__.removeprefix('sigp.')}", set[CodeType]()
            self._show = self._bar.enter_context(progress_bars())
        self._depth += 1 if event.is_start else -1
        if event.is_start:
            self._add(function)
        else:
            self._compiled.add(function.__code__)
        done, total = len(self._needed & self._compiled), len(self._needed)
        self._show(self._stage, done, total)
        if not self._depth:
            self._bar.close()
        elif not _drawn and time.monotonic() >= self._told + _SECONDS_BETWEEN_LINES:
            self._told = time.monotonic()
            say(f"{self._stage}: {done} of {total} functions.")

    def _add(self, function: FunctionType) -> None:
        """And all that it names. The answer to a `question` shows only once it is asked, so the total can grow."""
        if function.__code__ not in self._needed:
            self._needed.add(function.__code__)
            for named in (function.__globals__.get(it, it) for it in function.__code__.co_names):
                if type(named).__module__ == "sigp.support.compiling" and hasattr(named, "__wrapped__"):
                    self._add(named.__wrapped__)
