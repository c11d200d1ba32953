"""Saving figures on the cores that a command leaves idle.

Matplotlib holds Python's lock as it draws, so threads gain nothing. A forked process has the figure
without a copy, and touches nothing of JAX's. Only Linux forks safely enough for that.
"""

import contextlib
import gc
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from jaxdse._config.host import usable_cores
from jaxdse._progress import progress_bar
from jaxdse.report.style import save_figure

Save = Callable[[Figure, Path], None]
_PATIENCE = 60  # seconds for one figure, after which its process is taken to hang


class _Job(NamedTuple):
    figure: Figure
    path: Path
    process: BaseProcess


@contextlib.contextmanager
def in_background() -> Iterator[Save]:
    """Yields a `save_figure` that returns at once. The files are there when the block ends."""
    if sys.platform != "linux" or usable_cores() == 1:
        yield save_figure
        return
    jobs: list[_Job] = []
    try:
        yield lambda figure, path: jobs.append(_started(figure, path))
        with progress_bar("Drawing", len(jobs)) as advance:
            for job in jobs:
                advance(job.path.name, 0)
                _finish(job)
                advance(job.path.name)
    finally:
        for job in jobs:
            _stop(job.process)


def _started(figure: Figure, path: Path) -> _Job:
    process = multiprocessing.get_context("fork").Process(target=_save, args=(figure, path))
    with warnings.catch_warnings(), contextlib.suppress(OSError):  # such as a lack of memory
        warnings.filterwarnings("ignore", ".*fork")
        process.start()
    return _Job(figure, path, process)


def _save(figure: Figure, path: Path) -> None:
    gc.disable()  # an array of JAX's might wait for a thread that was not forked
    try:
        with warnings.catch_warnings(action="error"):
            save_figure(figure, path)
    except BaseException:
        sys.exit(1)


def _finish(job: _Job) -> None:
    """A figure that met an error or a notice is drawn again here, where the user sees them."""
    if job.process.is_alive():
        job.process.join(_PATIENCE)
    if job.process.exitcode != 0:
        _stop(job.process)
        save_figure(job.figure, job.path)


def _stop(process: BaseProcess) -> None:
    if process.is_alive():
        process.terminate()
        process.join()
