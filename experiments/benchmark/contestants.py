"""A library on a workload, in a process of its own that stays up to be timed again and again."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdse as dse
from benchmark import libraries
from benchmark.workloads import WORKLOADS, Workload

_loaded: list[Callable] = []


def process() -> concurrent.futures.Executor:
    """So that no library runs under another's settings, and peak memory is its own."""
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def workload(name: str, size: dict) -> Workload:
    return WORKLOADS[name.removesuffix("-gradient")](**size)


class Contestant:
    """`library` is "jaxdse", "filterpy", or a JAX peer and its layout, such as "dynamax/vmap"."""

    def __init__(
        self, pool: concurrent.futures.Executor, name: str, size: dict, library: str, ys: np.ndarray
    ) -> None:
        # filterpy's seeds run one after another, so one of them tells the cost.
        self.pool, self.scale, self.runs = pool, len(ys) if library == "filterpy" else 1, []
        loading = pool.submit(_load, name, size, library, ys[: len(ys) // self.scale])
        self.first_s, self.results = loading.result()

    def time(self, seconds: float) -> list[float]:
        """The wall times of the calls that fit in `seconds`, and of one at least."""
        runs = self.pool.submit(_time, seconds).result()
        self.runs += runs
        return [wall * self.scale for wall, _ in runs]

    def cost(self) -> dict[str, float]:
        wall, cpu = np.median(self.runs, axis=0).tolist()
        return {
            "wall_s": wall * self.scale,
            "cpu_s": cpu * self.scale,
            "first_s": self.first_s,
            "compile_s": max(0.0, self.first_s - wall),
            "peak_mb": self.pool.submit(_peak_mb).result(),
        }


def _load(name: str, size: dict, library: str, ys: np.ndarray) -> tuple[float, tuple]:
    if library == "jaxdse":
        dse.configure(cache=False)
    else:  # the peers get JAX as it comes
        os.environ.pop("XLA_FLAGS", None)
        jax.config.update("jax_enable_x64", True)
    problem, (maker, *layout) = workload(name, size), library.split("/")
    make = getattr(libraries, maker)
    solve, arguments = make(problem, *layout), (problem.q, problem.r, ys)
    if library != "filterpy":
        arguments = tuple(map(jnp.asarray, arguments))
        if name.endswith("-gradient") and problem.learns_f:
            solve, arguments = _weights_gradient(make, problem, layout), (problem.f, *arguments)
        elif name.endswith("-gradient"):
            solve = _gradient(solve)
        solve = jax.jit(solve)
    _loaded[:] = [lambda: jax.block_until_ready(solve(*arguments))]
    start = time.perf_counter()
    results = jax.device_get(_loaded[0]())
    return time.perf_counter() - start, results


def _gradient(solve: Callable) -> Callable:
    return jax.grad(lambda q, r, ys: solve(q, r, ys)[1].sum(), (0, 1))


def _weights_gradient(make: Callable, problem: Workload, layout: list[str]) -> Callable:
    def loglik(f: Callable, *arguments: jax.Array) -> jax.Array:
        return make(dataclasses.replace(problem, f=f), *layout)(*arguments)[1].sum()

    return lambda *arguments: jax.tree.leaves(jax.grad(loglik)(*arguments))


def _time(seconds: float) -> list[tuple[float, float]]:
    runs, end = [], time.perf_counter() + seconds
    while not runs or time.perf_counter() < end:
        wall, cpu = time.perf_counter(), time.process_time()
        _loaded[0]()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return runs


def _peak_mb() -> float:
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would count the parent's too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
