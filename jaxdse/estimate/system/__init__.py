"""A whole area, from a few PMUs. Start with `states`.

`problem` builds the model, and its prior from a `snapshot` of the first frames. `tracking` runs the
filter, and `events` and `suspects` read its diagnostics. `placement` says where to put more PMUs.
"""
