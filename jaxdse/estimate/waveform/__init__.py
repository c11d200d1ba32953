"""Phasors and frequency, from a three-phase waveform. Start with `phasors`.

A `survey` of the record comes first, `stretches` without a wave are left out, and the `filter`
follows the rest.
"""
