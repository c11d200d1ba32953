"""Statistics over seeds. Nothing here knows of power systems. Start with `metrics`.

`corruption` spoils sensors, `tally` keeps running means, `diagnostics` tests a filter's claims, and
`grids` lays out a sweep.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
