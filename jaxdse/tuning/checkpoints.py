"""How far a descent has come, and the file from which it goes on after an interruption."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdse._errors import InputError, notify
from jaxdse._files import plain, read_document, write_document
from jaxdse.tuning.optimisers import Point

_FORMAT = 1
_PERIOD = 20.0  # seconds between two savings


class Descent(NamedTuple):
    """All that the next step depends on, and the record of the earlier ones.

    Attributes:
        steps: How many were made.
        point: Where the last of them ended.
        state: The optimiser's.
        unjudged: The sum of the coordinates since a point was last judged.
        best: The best point that has been judged, and `best_step` when it was reached.
        history: The loss and then each single-number parameter, at the start and after each step.
            Rows beyond `steps` are not yet written.
    """

    steps: int
    point: Point
    state: PyTree
    unjudged: np.ndarray
    best: Point
    best_step: int
    history: np.ndarray


class Checkpoint:
    """A file for one tuning, which is known by its `settings` and some numbers, its `marks`."""

    def __init__(self, path: Path | None, settings: dict[str, Any], marks: list[float]) -> None:
        self.path = path
        self.settings, self.marks = plain(settings), marks
        self._saved_at = -np.inf

    def resumed(self, start: Descent) -> Descent:
        """What the file holds, or `start` if there is no file."""
        if self.path is None or not self.path.exists():
            return start
        document = read_document(self.path, "checkpoint", _FORMAT, "settings", "marks", "descent")
        blanks, structure = jax.tree.flatten(start)
        try:
            is_ours = document["settings"] == self.settings
            is_ours &= np.allclose(document["marks"], self.marks, rtol=1e-6, atol=0)
            pairs = zip(document["descent"], blanks, strict=True)
            found = [_like(stored, blank) for stored, blank in pairs] if is_ours else None
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.path}: the checkpoint is damaged: {error}.") from error
        if found is None:
            raise InputError(
                f"{self.path} is the checkpoint of a tuning with other data or options. Give those "
                "again, or delete it to start afresh."
            )
        descent = jax.tree.unflatten(structure, found)
        notify(f"Going on from step {descent.steps}, which {self.path} holds.")
        return descent

    def save_if_due(self, descent: Descent) -> None:
        if time.monotonic() - self._saved_at > _PERIOD:
            self.save(descent)

    def save(self, descent: Descent) -> None:
        if self.path is not None and jax.process_index() == 0:
            content = {"settings": self.settings, "marks": self.marks}
            content["descent"] = [*map(_as_numbers, jax.tree.leaves(descent))]
            write_document(self.path, "checkpoint", _FORMAT, content)
        self._saved_at = time.monotonic()


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_numbers(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _like(stored: Any, blank: Any) -> Any:
    if _is_key(blank):
        numbers = _like(stored, _as_numbers(blank))
        return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(blank))
    array = np.array(stored, np.asarray(blank).dtype).reshape(np.shape(blank))
    return array.item() if isinstance(blank, int | float) else array
