"""Dynamic state estimation of power systems in JAX.

Start with `Model`, `ekf`, `run` and `tune`, or in the source with `filters/core/recursion.py`.
"""

import lazy_loader

# Names load on first use, so that the command line can answer without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
