"""State-space models of power systems, ready for any filter. Start with `two_axis`, the shortest.

`generator` is one machine with unknown inputs, `multimachine` all of a system's, `network` its bus
voltages, and `three_phase` a waveform.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
