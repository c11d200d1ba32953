"""The one place that changes JAX's global settings."""

import os
from pathlib import Path

import equinox  # noqa: F401  (first imported inside a jit, it would make that function compile twice)
import jax
import threadpoolctl

from jaxdse._errors import InputError, notify

# Results are the same without these, only slower.
_CPU_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000000",  # a whole loop is one kernel
    "xla_cpu_disable_loop_unrolling=1",  # LLVM's, which triples the compile time and gains nothing
)
_FLAGS = {"xla_backend_extra_options": ",".join(_CPU_OPTIONS)}
if jax.__version_info__ < (0, 13):  # XLA aborts on a flag that it does not know
    # A core that finishes its seeds 40 s before another would otherwise abort the process.
    _WAITS = ("call_terminate_timeout", "call_warn_stuck_timeout", "timeout")
    _FLAGS |= {f"xla_cpu_collective_{wait}_seconds": "86400" for wait in _WAITS}
_float32_chosen = False


def configure(
    *,
    float32: bool = False,
    cores: int | None = None,
    cache: bool | str | Path = True,
    coordinator: str | None = None,
    processes: int = 1,
    process: int = 0,
) -> None:
    """Set JAX up for filtering. Call it once, before making any array.

    Args:
        float32: Compute in single precision. Covariances of power systems seldom survive it.
        cores: How many CPU cores share the seeds of a batch. The default is all of them.
        cache: Keep compiled code on disk: in the user's cache folder, or in the folder given.
        coordinator: HOST:PORT of process 0, to share every batch among several processes. Each
            of them must then make the same calls in the same order, and none uses the cache.
        processes: How many there are.
        process: Which one this is, from 0.
    """
    global _float32_chosen
    _float32_chosen = float32
    jax.config.update("jax_enable_x64", not float32)
    # Handing a live step to another thread would take longer than the step.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    _use_cores(cores)
    if coordinator is not None or (processes, process) != (1, 0):
        _join(coordinator, processes, process)
        cache = False  # with it, the processes of `tune` hang under JAX 0.12
    if cache is False:
        jax.config.update("jax_compilation_cache_dir", None)
    elif cache is not True or jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "jaxdse" if cache is True else cache
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _use_cores(cores: int | None) -> None:
    if cores is not None and cores < 1:
        raise InputError(f"cores must be at least 1, not {cores}.")
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [f"--{name}={value}" for name, value in _FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *ours]).strip()
    already_chosen = (
        jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags
    )
    if cores is None and already_chosen:
        return
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or available or 1)
    except RuntimeError:
        notify("JAX has already started, so batches keep its devices. Call configure() first.")
        return
    # Each core factorises its own seeds' matrices, and LAPACK's threads would fight them for it.
    import scipy.linalg  # noqa: F401  (loads the LAPACK library that JAX calls)

    threadpoolctl.threadpool_limits(1, "blas")


def _join(coordinator: str | None, processes: int, process: int) -> None:
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"Several processes need a coordinator as HOST:PORT, not {coordinator!r}.")
    if not 0 <= process < processes:
        raise InputError(f"process must be from 0 to {processes - 1}, not {process}.")
    if not jax.distributed.is_initialized():
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,  # and not every interface of the host
        )


def require_precision() -> None:
    if not (jax.enable_x64.value or _float32_chosen):
        raise InputError(
            "JAX is in float32, where covariances lose their small variances. Call "
            "jaxdse.configure() before making any array, or jaxdse.configure(float32=True)."
        )
