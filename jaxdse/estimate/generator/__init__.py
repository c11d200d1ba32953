"""One generator, from the PMU at its terminal. Start with `states`, then `calibration`.

`frames` prepares the record, `likelihood` fits its noise, `misfit` looks for signs of a wrong
model, and `identifiability` says what the record determines.
"""
