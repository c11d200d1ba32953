"""A progress bar that stays out of logs and files."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar(
    title: str, total: int | None, shown: bool = True
) -> Iterator[Callable[..., None]]:
    """Yields `advance(note="", by=1)`."""
    console = Console(stderr=True)
    columns = [TextColumn("{task.description}", markup=False), BarColumn()]
    columns += [] if total is None else [MofNCompleteColumn()]
    columns += [TimeElapsedColumn(), TextColumn("{task.fields[note]}", markup=False)]
    if not (shown and (console.is_terminal or console.is_jupyter)):
        yield lambda note="", by=1: None
        return
    with Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task(title, total=total, note="" if total is None else "compiling")
        yield lambda note="", by=1: progress.update(task, advance=by, note=note)


def working(title: str, shown: bool = True) -> contextlib.AbstractContextManager:
    """A bar that shows only how long a task has taken."""
    return progress_bar(title, None, shown)
