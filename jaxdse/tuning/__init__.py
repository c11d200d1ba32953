"""Tuning the numbers of a filter or a model by gradient. Start with `tune`.

It names `leaves` or whole `modules`, whose `ranges` make a `space` of coordinates. An `objective`
is the mean of one of the `losses` over the `records`, or over their `windows`. `minimise` follows
one of the `optimisers` down it, as the `search` says, and keeps `checkpoints`. It returns a `fit`,
with the held-out `changes`, standard errors from the `curvature`, the networks' `architectures`,
and `factors` for what differs from case to case.
"""
