"""What every filter shares. Start with `recursion`, which holds the only filter step.

`model` says what is estimated, and `places` what a part must do. `moments` linearises, a
`measurement` is what an update rule sees, and `kalman` is the plain update. `beliefs` has the
square-root form, and `precision` sees when it is needed. A run hands back a `result` with a
`status`.
"""
