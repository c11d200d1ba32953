"""XLA's flags for the CPU. They are in the environment only while XLA reads them, which is once."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax

from jaxdse import _internals
from jaxdse._errors import InputError

# Results are the same without these, only slower.
_CPU_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000000",  # a whole loop is one kernel
    "xla_cpu_disable_loop_unrolling=1",  # LLVM's, which triples the compile time and gains nothing
)
# A core that finishes its seeds 40 s before another would otherwise abort the process.
_WAITS = ("call_terminate_timeout", "call_warn_stuck_timeout", "timeout")
_FLAGS = (
    f"--xla_backend_extra_options={','.join(_CPU_OPTIONS)}",
    *(f"--xla_cpu_collective_{wait}_seconds=86400" for wait in _WAITS),
)
_NEWEST_TRIED = (0, 12)  # of JAX


def users_flags() -> str:
    """What XLA_FLAGS holds, or the file that it names."""
    flags = os.environ.get("XLA_FLAGS", "")
    if not flags.strip() or flags.lstrip().startswith("-"):
        return flags
    try:
        return os.fsdecode(Path(flags).read_bytes())
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS is {flags!r}, which is neither flags (--name=value) nor a file that can be "
            f"read: {error.strerror}."
        ) from error


def set_flags(notes: Path | None) -> None:
    """Add our flags to the user's, which win. `notes` is a folder to remember things in."""
    theirs, before = users_flags(), os.environ.get("XLA_FLAGS")
    ours = [flag for flag in _known_flags(notes) if flag.partition("=")[0] not in theirs]
    os.environ["XLA_FLAGS"] = " ".join([theirs, *ours]).strip()
    try:
        _have_them_read()
    finally:
        del os.environ["XLA_FLAGS"]
        if before is not None:
            os.environ["XLA_FLAGS"] = before


def _have_them_read() -> None:
    try:
        _internals.get_compile_options(1, 1)
    except Exception:  # this way starts JAX, which fixes its devices
        jax.jit(lambda: 0).lower().compile()


def _known_flags(notes: Path | None) -> list[str]:
    """XLA aborts on a flag that it does not know, so a newer one is asked in another process."""
    if tuple(map(int, jax.__version__.split(".")[:2])) <= _NEWEST_TRIED:
        return list(_FLAGS)
    note = notes and notes / f"flags-of-jax-{jax.__version__}"
    with contextlib.suppress(OSError, ValueError):
        if note and (noted := note.read_text().split()):
            return [flag for flag in _FLAGS if flag in noted]
    known = list(_FLAGS) if _accepts(*_FLAGS) else list(filter(_accepts, _FLAGS))
    with contextlib.suppress(OSError):
        if note:
            note.write_text(" ".join(known))
    return known


def _accepts(*flags: str) -> bool:
    command = [sys.executable, "-P", "-c", "import jax; jax.jit(lambda: 0).lower().compile()"]
    environment = os.environ | {"XLA_FLAGS": " ".join(flags), "JAX_PLATFORMS": "cpu"}
    try:
        subprocess.run(command, env=environment, capture_output=True, timeout=120, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return True
