"""Giving back the memory that compiling has freed."""

import ctypes
import sys


def release() -> None:
    """glibc keeps it for each thread that compiled: hundreds of MB after an unrolled filter."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
