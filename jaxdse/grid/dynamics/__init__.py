"""Devices on their network, in time. Start with `system`, which `simulator` integrates.

`grid` is the network under its `events`. `multimachine` joins the machines through it, and `ports`
the inverters and the loads that are not impedances. `controls` and `inverters` wire the devices
from `banks`. `assembly` brings all to rest, and `small_signal` finds the modes.
"""
