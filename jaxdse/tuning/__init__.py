"""Tuning the numbers of a filter or a model by gradient. Start with `tune`.

It names `leaves`, whose `ranges` make a `space` of coordinates. `minimise` follows one of the
`optimisers` down an `objective`, the mean of one of the `losses`, and returns a `fit`.
"""
