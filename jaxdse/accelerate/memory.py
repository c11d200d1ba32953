"""Keeping a long run's memory near what it really holds."""

import ctypes
import sys
from typing import Any

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def call_with_memory_trimmed(jitted: Any, *args: Any, is_first: bool) -> Any:
    """Call a jitted function, with what the compiler and earlier calls have freed given back.

    glibc would keep it, for each thread apart: about 400 MB in a comparison of 100,000 seeds.
    """
    if _trim:
        if is_first:
            _trim(0)
            jitted.lower(*args).compile()
        _trim(0)
    return jitted(*args)
