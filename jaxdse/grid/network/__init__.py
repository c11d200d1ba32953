"""A system in steady state. Start with `case`: it holds `elements`, and `case_format` writes it.

`power_flow` stands on `admittance`, starts from `phase_shifts`, and follows `regulation`.
"""
