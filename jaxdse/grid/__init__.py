"""Power systems. Start with `network/case.py`, which says what a system is.

network/    cases, admittances and the power flow
devices/    machines, inverters, their controls, and loads
dynamics/   the devices on their network: events, the simulator and the modes
systems/    the bundled test systems
"""

import lazy_loader

# Names load on first use, so that listing the bundled systems does not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
