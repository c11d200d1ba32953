"""A whole `scan` as one JAX primitive, which the machine runs with a seed in each vector lane.

`vmap` only adds seeds. A derivative is another such loop, whose step JAX derives from the first
one's. `loop` describes a loop, `derivatives` makes those two, and `primitive` tells JAX.
"""
