"""How the package tells a user that something is wrong."""

import difflib
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the place and the cause."""


class Notice(UserWarning):
    """The work goes on, but its user should know how: something was assumed or left out."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


def listed(items: Sequence[object], most: int = 12) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choices: {', '.join(choices) or 'none'}.")
