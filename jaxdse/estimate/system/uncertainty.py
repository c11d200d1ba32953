"""How far the case may be from the grid that was recorded."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxdse._errors import InputError, unknown

Given = str | Iterable[str] | Mapping[str, float] | None
_MOST = {"machines": 0.3, "lines": 0.2, "loads": 1.0, "dispatch": 1.0}


class Uncertainty(NamedTuple):
    """Standard deviations, as shares of the case's values."""

    machines: float = 0.0
    lines: float = 0.0
    loads: float = 0.15
    dispatch: float = 0.1


def uncertainty_of(given: Given) -> Uncertainty:
    """From a mapping, or from texts such as `machines=0.1,lines=2%`."""
    if not isinstance(given, Mapping):
        texts = [given] if isinstance(given, str) else given or []
        entries = [entry.partition("=") for text in texts for entry in text.split(",") if entry]
        given = {name.strip(): _share(name, value) for name, _, value in entries}
    for name, share in given.items():
        if name not in _MOST:
            raise unknown("uncertainty", name, _MOST)
        if not 0 <= share <= _MOST[name]:
            raise InputError(
                f"The uncertainty of the {name} is {share:g}, but must be from 0 to "
                f"{_MOST[name]:g}. It is a share, so 10 % is 0.1."
            )
    return Uncertainty(**given)


def _share(name: str, text: str) -> float:
    try:
        return float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        raise InputError(f"Write the uncertainty {name!r} as NAME=SHARE, as in lines=2%.") from None
