"""Every bus voltage, from a network's meters. Start with `voltages`.

It makes its `checks`, drops gross errors by `screening`, finds the `noise`, and runs one of the
`filters`.
"""
