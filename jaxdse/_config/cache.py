"""Compiled code on disk. JAX makes the keys and the entries, and we keep them.

JAX's own store takes every `jit` of the process with the data that it closes over, and never
replaces an entry that a full disk or a killed process has cut short.
"""

import contextlib
import os
import tempfile
import traceback
import zlib
from pathlib import Path
from typing import Any

import jax

from jaxdse import _internals
from jaxdse._errors import notify

MAX_BYTES = 2**30
_SUFFIX = ".jaxdse-cache"
_OFF, _ON = ("0", "false", "no", "off"), ("", "1", "true", "yes", "on")
_store: "Store | None" = None
_open_jaxs_store = _internals.get_file_cache


class Store:
    """A folder of checksummed entries. When it is full, those unused for longest go."""

    def __init__(self, folder: Path, max_bytes: int = MAX_BYTES) -> None:
        self.folder, self.max_bytes = folder, max_bytes
        self._path = folder  # JAX reads it by this name
        self._bytes: int | None = None

    def get(self, key: str) -> bytes | None:
        path = self.folder / f"{key}{_SUFFIX}"
        try:
            content = path.read_bytes()
        except OSError:
            return None
        entry = content[:-4]
        if not entry or content[-4:] != _checksum(entry):
            return None  # JAX then compiles, and `put` replaces it
        with contextlib.suppress(OSError):
            os.utime(path)
        return entry

    def put(self, key: str, entry: bytes) -> None:
        content = entry + _checksum(entry)
        if len(content) > self.max_bytes or not _is_called_by_us():
            return
        with contextlib.suppress(OSError):
            self._make_room(len(content))
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What a killed process leaves has the suffix too, so it goes in its turn.
            handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", self.folder)
            with os.fdopen(handle, "wb") as file:
                file.write(content)
            Path(partial).replace(self.folder / f"{key}{_SUFFIX}")

    def _make_room(self, needed: int) -> None:
        if self._bytes is None or self._bytes + needed > self.max_bytes:
            entries = []
            for path in self.folder.glob(f"*{_SUFFIX}"):
                with contextlib.suppress(FileNotFoundError):  # another process was quicker
                    status = path.stat()
                    entries.append((status.st_mtime_ns, status.st_size, path))
            self._bytes = sum(size for _, size, _ in entries)
            for _, size, path in sorted(entries):
                if self._bytes + needed > self.max_bytes:
                    path.unlink(missing_ok=True)
                    self._bytes -= size
        self._bytes += needed


def _checksum(entry: bytes) -> bytes:
    return zlib.crc32(entry).to_bytes(4)


def _is_called_by_us() -> bool:
    """Whether one of the package's functions asked for what JAX has just compiled."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return any(str(name).startswith("jaxdse.") and name != __name__ for name in modules)


def current() -> Store | None:
    """Our store, unless there is none or the user has since chosen JAX's."""
    folder = getattr(jax.config, "jax_compilation_cache_dir", None)
    is_enabled = getattr(jax.config, "jax_enable_compilation_cache", True)
    return _store if is_enabled and _store and str(_store.folder) == folder else None


def use(cache: bool | str | Path) -> Path | None:
    """Act on `configure`'s argument, and return the folder if it is ours to write in."""
    if cache is True:
        cache = _from_environment()
    is_chosen = getattr(jax.config, "jax_compilation_cache_dir", None) is not None
    if cache is True and is_chosen:  # the user's own, or the one that they chose before
        return store.folder if (store := current()) else None
    if "://" in str(cache):  # a bucket, which only JAX's store can reach
        _switch(str(cache), None)
        return None
    folder = None
    if cache and _open_jaxs_store:
        folder = _default_folder() if cache is True else _named_folder(cache)
    if folder is None:
        _switch(None, None)
    else:
        limit = getattr(jax.config, "jax_compilation_cache_max_size", -1)
        _switch(str(folder), Store(folder, MAX_BYTES if limit < 0 else limit))
    return folder


def _from_environment() -> bool | str:
    setting = os.environ.get("JAXDSE_CACHE", "")
    return setting.lower() in _ON if setting.lower() in _OFF + _ON else setting


def _default_folder() -> Path | None:
    """Nobody asked for this one, so we do without it in silence."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        if not base.is_absolute():
            base = Path.home().resolve(strict=True) / ".cache"
        folder = base / "jaxdse"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    for path in folder.glob("jit*-cache"):
        if path.suffix != _SUFFIX:  # in JAX's own format, and outside our limit
            with contextlib.suppress(OSError):
                path.unlink()
    return folder


def _named_folder(name: str | Path) -> Path | None:
    try:
        folder = Path(name).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        notify(f"Compiled code is not kept, since {name} cannot be made a folder: {error}.")
        return None
    return folder


def _switch(path: str | None, store: Store | None) -> None:
    global _store
    _store = store
    _internals.set_option("jax_compilation_cache_dir", path)
    if path:
        _internals.set_option("jax_persistent_cache_min_compile_time_secs", 0.0)
    if store:
        _internals.compilation_cache.get_file_cache = _open
    if _internals.reset_cache:
        _internals.reset_cache()  # or JAX would go on with the store that it has opened


def _open(path: str, *args: Any, **options: Any) -> Any:
    if _store and path == str(_store.folder):
        return _store, path
    return _open_jaxs_store(path, *args, **options)
