"""A whole plant against its recorded events. Start with `validation.py`, then `calibration.py`.

A record becomes an `Event` (events.py), with its switchings and its noise found in it (signals.py).
A `Trial` (trial.py) filters all events at given `Coordinates`, and fitting.py moves those.
inquiry.py seeks the best explanation of a misfit, among `mistakes`, `candidates` and `set_points`.
"""
