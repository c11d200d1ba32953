"""Parts that hold a network. Start with `robust`, whose `network` reads the `clues` in a sample.

`gain` is the published comparator, and `residual` adds a network to a model's f.
"""
