"""The one place that changes JAX's global settings."""

from pathlib import Path

import equinox  # noqa: F401  (first imported inside a jit, it would make that function compile twice)
import jax
import threadpoolctl

from jaxdse import _internals
from jaxdse._config import cache as compiled_code
from jaxdse._config import host, mappings, xla
from jaxdse._errors import InputError, notify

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
        cores: How many CPU cores share the seeds of a batch. The default is all that this process
            may use.
        cache: Keep up to 1 GiB of compiled code on disk: in the user's cache folder, or in the
            folder given. True leaves the choice to JAXDSE_CACHE ("off", or a folder), if set.
        coordinator: HOST:PORT of process 0, to share every batch among several processes. Each
            of them must then make the same calls in the same order, and none uses the cache.
        processes: How many there are.
        process: Which one this is, from 0.
    """
    global _float32_chosen
    if cores is not None and cores < 1:
        raise InputError(f"cores must be at least 1, not {cores}.")
    is_shared = coordinator is not None or (processes, process) != (1, 0)
    _float32_chosen = float32
    jax.config.update("jax_enable_x64", not float32)
    # With a cache, the processes of `tune` hang under JAX 0.12.
    folder = compiled_code.use(False if is_shared else cache)
    mappings.keep_watch()
    is_on_cpu = not host.has_accelerator()
    if is_on_cpu:
        # Handing a live step to another thread would take longer than the step.
        _internals.set_option("jax_cpu_enable_async_dispatch", False)
        _use_cores(cores)
    if is_shared:
        _join(coordinator, processes, process)
    if is_on_cpu:
        xla.set_flags(folder)


def _use_cores(cores: int | None) -> None:
    is_chosen = getattr(jax.config, "jax_num_cpu_devices", 0) > 0
    if cores is None and (is_chosen or "host_platform_device_count" in xla.users_flags()):
        return
    try:
        _internals.set_option("jax_num_cpu_devices", cores or host.usable_cores())
    except RuntimeError:
        notify("JAX has already started, so batches keep its devices. Call configure() first.")
        return
    # Each core factorises its own seeds' matrices, and LAPACK's threads would fight them for it.
    import scipy.linalg  # noqa: F401  (loads the LAPACK library that JAX calls)

    threadpoolctl.threadpool_limits(1, "blas")


def _join(coordinator: str | None, processes: int, process: int) -> None:
    name, _, port = (coordinator or "").rpartition(":")
    if not (name and port.isdecimal() and 0 < int(port) < 2**16):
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
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8 and not _float32_chosen:
        raise InputError(
            "JAX is in float32, where covariances lose their small variances. Call "
            "jaxdse.configure() before making any array, or jaxdse.configure(float32=True)."
        )
