"""Compiling several programs at once. XLA needs no Python to compile, but tracing does."""

import concurrent.futures
from collections.abc import Iterable
from typing import Any

import jax

from jaxdse.accelerate.memory import trim


def compile_all(calls: Iterable[tuple[Any, tuple]]) -> None:
    """Get each jitted function ready for its arguments, while the ones after it are traced."""
    with concurrent.futures.ThreadPoolExecutor(jax.local_device_count()) as pool:
        jobs = [pool.submit(_compile, jitted.lower(*args)) for jitted, args in calls]
    for job in jobs:
        job.result()
    trim()


def _compile(lowered: Any) -> None:
    lowered.compile()  # from a function of ours, so that the cache keeps it
