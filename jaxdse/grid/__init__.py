"""Power systems: cases, power flow, machines and their controls, and the simulator."""

import lazy_loader

# Names load on first use, so that listing the bundled systems does not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
