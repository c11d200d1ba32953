"""Room for compiled code, among the memory mappings that Linux allows a process.

XLA maps every kernel by itself, so the simulator of one system takes over a thousand of the usual
65,530. JAX keeps all that it has compiled, and XLA crashes the process when none are left.
"""

import dataclasses
import functools
import math
import time
from pathlib import Path

import jax

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_COMPILED = "/jax/core/compile/backend_compile_duration"  # also when it comes from the disk
_CROWDED = 0.75  # of the limit
_PAUSE = 20  # times as long as a count took, before the next one


def limit() -> float:
    try:
        return int(_LIMIT.read_text())
    except (OSError, ValueError):
        return math.inf


def in_use() -> int:
    try:
        return _IN_USE.read_bytes().count(b"\n")
    except OSError:
        return 0


@dataclasses.dataclass
class Watch:
    """Listens to JAX, and has it drop its compiled code when over `most` mappings are in use."""

    limit: float
    most: float
    next_count: float = -math.inf

    def __call__(self, event: str, duration_secs: float, **_: str | int) -> None:
        if event != _COMPILED or time.monotonic() < self.next_count:
            return
        started = time.thread_time()
        is_crowded = in_use() > self.most
        self.next_count = time.monotonic() + _PAUSE * (time.thread_time() - started)
        if is_crowded:
            jax.clear_caches()
            # What the user's program holds stays, and must not cost every later compilation.
            self.most = max(_CROWDED * self.limit, (in_use() + self.limit) / 2)


@functools.cache
def keep_watch() -> None:
    if math.isfinite(allowed := limit()):
        watch = Watch(allowed, most=_CROWDED * allowed)
        jax.monitoring.register_event_duration_secs_listener(watch)
