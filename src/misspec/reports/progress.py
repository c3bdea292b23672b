"""The current step of a slow computation, on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Timer

from misspec.reports.text import printable

PATIENCE_SECONDS = 2.0


@contextmanager
def slow_progress(patience: float = PATIENCE_SECONDS) -> Iterator[Callable[[str], object]]:
    """Gives a function that names the step. Nothing shows for the first seconds."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda step: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    shown = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, timer = shown.add_task("Starting", total=None), Timer(patience, shown.start)
    with ExitStack() as stack:
        stack.callback(lambda: shown.stop() if shown.live.is_started else None)
        stack.callback(timer.join)
        stack.callback(timer.cancel)
        timer.start()
        yield lambda step: shown.update(task, description=printable(step))
