"""From a user's record to estimates, with error bars. Start with `generator/states.py`.

generator/   a machine's states, inputs and parameters, from the PMU at its terminal
plant/       a whole plant's model, validated and calibrated on its recorded events
system/      a whole area's machines, voltages and events, from a few PMUs
network/     every bus voltage, from a network's meters
waveform/    phasors and frequency, from a three-phase waveform
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
