"""Forecasting-aided estimation. Start with `ahekf`, which assembles the filters.

Their parts are `holt`, `h_infinity`, `innovation_gate` and `sage_husa`.
"""
