"""Devices on their network, in time. Start with `simulator`.

`multimachine` joins the machines through the network, and `plant` adds their controls. `events`
disturb them, and `small_signal` finds their modes.
"""
