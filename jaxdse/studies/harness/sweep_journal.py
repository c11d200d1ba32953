"""Resuming a sweep from the file that holds its finished cells."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from jaxdse._errors import InputError
from jaxdse.studies.harness.results.sweep import Sweep


def resumed(journal: str | Path | None, fresh: Sweep) -> Sweep:
    """The stored sweep if there is one, which must have the settings of `fresh`."""
    if journal is None or not Path(journal).exists():
        return fresh
    stored = Sweep.load(journal)
    for name in stored.settings | fresh.settings:
        then, now = stored.settings.get(name), fresh.settings.get(name)
        if then != now:
            raise InputError(
                f"{journal} holds another sweep: its {name} is {then!r}, not {now!r}. "
                "Write this one elsewhere."
            )
    return stored


def cell_key(entry: dict[str, Any]) -> str:
    """A filter that was edited under the same name is another cell, if its parameters show it."""
    identity = [entry["filter"], entry["values"], entry["parameters"]]
    rounded = jax.tree.map(lambda x: x if isinstance(x, str) else f"{x:.12g}", identity)
    return json.dumps(rounded, sort_keys=True)


def file_digests(values: Iterable[Any]) -> dict[str, str]:
    """A digest of each file that a setting names, so that an edited one is another sweep."""
    paths = {Path(value) for value in values if isinstance(value, str | Path)}
    digests = {}
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            digests[f"content of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return digests
