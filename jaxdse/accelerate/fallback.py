"""A speed trick is only ever attempted. Whatever stops it, the plain path takes over."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_log = logging.getLogger("jaxdse.speed")


class TooGeneral(Exception):
    """The function is beyond a trick: it is too large, or uses something that has no rule."""


def attempt(trick: Callable[..., T], *args: Any, **options: Any) -> T | None:
    """What `trick` returns, or None if it fails.

    No error of the user's is lost here, since the plain path meets it again.
    """
    try:
        return trick(*args, **options)
    except Exception as error:
        _log.debug("Taking the plain path: %r", error, exc_info=True)
        return None
