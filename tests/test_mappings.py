"""A process that compiles for hours does not run out of memory mappings."""

import subprocess
import sys

import jax
import pytest

from jaxdse._config import mappings

# The mappings that are held stand for those of a long session. Without the watch this crashes.
CROWDED = """
import mmap
import jax, numpy as np
import jaxdse as dse
from jaxdse._config import mappings

mappings._PAUSE = 0  # so little room is gone sooner than a real session's
dse.configure(cache=False)
first = jax.jit(lambda x: x + 1)
first(1.0)
held = [mmap.mmap(-1, 4096) for _ in range(mappings.limit() - mappings.in_use() - 1000)]
programs = []
for k in range(16):
    programs.append(jax.jit(lambda xs: [2 * x for x in xs]))
    found = programs[-1]([np.full(size, k) for size in range(1, 41)])
    assert found[-1].tolist() == 40 * [2 * k]
assert first(1.0) == 2
"""


@pytest.mark.slow
@pytest.mark.skipif(mappings.limit() > 300_000, reason="this system allows too many to fill")
def test_a_session_compiles_more_than_the_process_has_room_for():
    done = subprocess.run([sys.executable, "-c", CROWDED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-1000:]


@pytest.mark.parametrize(
    ("held", "compiled", "drops"),
    [
        (100, [650], [False]),
        (100, [651, 10], [True, False]),
        (800, [10, 100, 1], [True, False, True]),
    ],
)
def test_compiled_code_is_dropped_only_when_that_makes_room(held, compiled, drops, monkeypatch):
    code = []
    monkeypatch.setattr(mappings, "_PAUSE", 0)
    monkeypatch.setattr(mappings, "in_use", lambda: held + sum(code))
    monkeypatch.setattr(jax, "clear_caches", code.clear)
    watch = mappings.Watch(limit=1000, most=750)
    for size, is_dropped in zip(compiled, drops, strict=True):
        code.append(size)
        watch(mappings._COMPILED, 0.1)
        assert (not code) == is_dropped


def test_a_system_that_states_no_limit_is_not_watched(tmp_path, monkeypatch):
    monkeypatch.setattr(mappings, "_LIMIT", tmp_path / "absent")
    listeners = []
    monkeypatch.setattr(jax.monitoring, "register_event_duration_secs_listener", listeners.append)
    mappings.keep_watch.__wrapped__()
    assert not listeners
