"""A system in steady state. Start with `case`, which `case_format` writes as text.

`power_flow` stands on `admittance`, starts from `phase_shifts`, and follows `regulation`.
"""
