"""A whole area, from a few PMUs. Start with `states`.

`problem` fits a `snapshot` to the first `readings`, and builds the `equations` and the part for
`jumps` there. `tracking` runs the filter, and `events` and `suspects` read its diagnostics.
`smoothing` goes back over its run. `placement` says where to put more PMUs.
"""
