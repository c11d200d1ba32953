"""The bundled studies, and comparing, tuning and sweeping filters on any study.

Start with `fading/`, the shortest. `outliers/`, `forecast/`, `unknown_inputs/` and `sync/` are the
other papers', `area/` is our own, and `harness/` runs them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
