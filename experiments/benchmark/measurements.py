"""What is measured. `isolated` runs one of these functions in a fresh process."""

import concurrent.futures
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
from benchmark.workloads import WORKLOADS


def isolated(function: Callable, *args: object) -> object:
    """So that no library runs under another's settings, and peak memory is its own."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_mb() -> float:
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would count the parent's too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def timed(call: Callable, seconds: float) -> dict[str, float]:
    """The median of the calls that fit in `seconds`, and of one at least."""
    runs, end = [], time.perf_counter() + seconds
    while not runs or time.perf_counter() < end:
        wall, cpu = time.perf_counter(), time.process_time()
        jax.block_until_ready(call())
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return dict(zip(("wall_s", "cpu_s"), np.median(runs, axis=0).tolist(), strict=True))


def records(name: str, size: dict) -> np.ndarray:
    dse.configure()
    return WORKLOADS[name.removesuffix("-gradient")](**size).records()


def solved(name: str, size: dict, library: str, ys: np.ndarray, seconds: float) -> dict[str, tuple]:
    """The cost and the results of a workload, for each of a library's layouts."""
    if library == "jaxdse":
        dse.configure(cache=False)
    else:  # the peers get JAX as it comes
        os.environ.pop("XLA_FLAGS", None)
        jax.config.update("jax_enable_x64", True)
    workload = WORKLOADS[name.removesuffix("-gradient")](**size)
    if library == "filterpy":  # its seeds run one after another, so one of them tells the cost
        cost, results = _measure(libraries.filterpy(workload), (workload.q, workload.r, ys[:1]), 0)
        return {
            library: (cost | {key: cost[key] * len(ys) for key in ("wall_s", "cpu_s")}, results)
        }
    if library == "jaxdse":
        solvers = {library: libraries.ours(workload)}
    else:  # the leaner layout first, since a peak of memory never falls
        peer = getattr(libraries, library)
        # Batched factorisations of large matrices deadlock on two cores in JAX 0.10.
        can_vmap = len(workload.q) < 100 or jax.__version_info__ >= (0, 12)
        layouts = ("map", "vmap") if can_vmap else ("map",)
        solvers = {f"{library}/{layout}": peer(workload, layout) for layout in layouts}
    arguments = tuple(map(jnp.asarray, (workload.q, workload.r, ys)))
    transform = _gradient if name.endswith("-gradient") else jax.jit
    return {key: _measure(transform(solve), arguments, seconds) for key, solve in solvers.items()}


def _gradient(solve: Callable) -> Callable:
    return jax.jit(jax.grad(lambda q, r, ys: solve(q, r, ys)[1].sum(), (0, 1)))


def _measure(solve: Callable, arguments: tuple, seconds: float) -> tuple[dict, tuple]:
    start = time.perf_counter()
    results = jax.device_get(solve(*arguments))
    first = time.perf_counter() - start
    cost = timed(lambda: solve(*arguments), seconds)
    return cost | {"compile_s": max(0.0, first - cost["wall_s"]), "peak_mb": peak_mb()}, results


def live(study: str, system: str | None, name: str) -> dict[str, float]:
    """One `step` from NumPy samples to a NumPy estimate, as a live user makes it."""
    dse.configure()
    scenario = dse.studies.scenario(study, system)
    estimator = scenario.estimators()[name]
    trial = jax.device_get(jax.jit(lambda key: scenario.trial(key))(jax.random.key(0)))
    inputs = [jax.tree.map(lambda x, k=k: x[k], trial.u) for k in range(min(len(trial.y), 400))]
    filter, model, times = estimator.filter, estimator.model, []
    first = dse.init(filter, model, trial.prior, inputs[0])
    state, _ = dse.step(filter, model, first, trial.y[0], inputs[0])  # compiles
    while sum(times) < 1.5:
        state = first
        for y, u in zip(trial.y, inputs, strict=False):
            start = time.perf_counter()
            state, _ = dse.step(filter, model, state, y, u)
            np.asarray(state.mean)
            times.append(time.perf_counter() - start)
    assert state.status.ok, state.status.message
    period = float(scenario.time[1] - scenario.time[0])
    return {
        "step_s": np.median(times),
        "p99_s": np.quantile(times, 0.99),
        "period_s": period,
    }


def study(seeds: int) -> dict[str, float]:
    """The whole 9-bus fading study with its six filters, compiling included."""
    dse.configure(cache=False)
    wall, cpu = time.perf_counter(), time.process_time()
    dse.studies.compare("fading", seeds=seeds, progress=False)
    cost = {"wall_s": time.perf_counter() - wall, "cpu_s": time.process_time() - cpu}
    return cost | {"peak_mb": peak_mb()}
