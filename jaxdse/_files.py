"""Files that are written whole or not at all, and JSON documents with a format version."""

import contextlib
import json
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxdse._errors import InputError

MAX_DOCUMENT_BYTES = 256 * 2**20


@contextlib.contextmanager
def staged(folder: str | Path) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` only if the block succeeds."""
    folder = Path(folder)
    try:
        existing = next(parent for parent in (folder, *folder.parents) if parent.exists())
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=existing))
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error
    try:
        yield scratch
        _move(scratch, folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(scratch: Path, folder: Path) -> None:
    files = sorted(scratch.iterdir())
    for file in files:
        if (folder / file.name).is_dir():
            raise InputError(f"{folder / file.name}: cannot write there: it is a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}.") from error


def write_text(path: str | Path, text: str | Iterable[str]) -> None:
    """`text` may come in pieces."""
    with (
        staged(Path(path).parent) as scratch,
        (scratch / Path(path).name).open("w", encoding="utf-8", newline="") as file,
    ):
        file.writelines([text] if isinstance(text, str) else text)


def read_bytes(path: str | Path, limit: int) -> bytes:
    """The file's content, refused unread if it is longer than `limit` bytes."""
    path = Path(path)
    try:
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                # A pipe has no size to ask for beforehand.
                content = file.read() if path.is_file() else file.read(limit + 1)
            if len(content) <= limit:
                return content
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")


def plain(value: Any) -> Any:
    """Arrays as lists, and numbers that JSON cannot hold as None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_document(path: str | Path, kind: str, version: int, content: dict[str, Any]) -> None:
    document = plain({"format": version, "kind": kind, **content})
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_document(path: str | Path, kind: str, version: int, *keys: str) -> dict[str, Any]:
    """A document of this kind, in a format up to `version`, that holds all of `keys`."""
    content = read_bytes(path, MAX_DOCUMENT_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a JSON file: {error}.") from error
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError(f'{path}: not a jaxdse file with "kind": "{kind}".')
    check_format(path, document.get("format"), version)
    if missing := [key for key in keys if key not in document]:
        raise InputError(f"{path}: the entry {missing[0]!r} is missing.")
    return document


def check_format(path: str | Path, found: Any, version: int) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: the format version is {found!r}, not a number from 1 up.")
    if found > version:
        raise InputError(
            f"{path}: format {found} is newer than this jaxdse reads ({version}). Upgrade jaxdse."
        )
