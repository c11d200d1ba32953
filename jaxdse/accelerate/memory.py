"""Keeping a long run's memory near what it really holds."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim() -> None:
    """Give back what the compiler and earlier calls have freed.

    glibc would keep it, for each thread apart: about 400 MB in a comparison of 100,000 seeds.
    """
    if _trim:
        _trim(0)
