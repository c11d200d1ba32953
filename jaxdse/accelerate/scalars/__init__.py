"""From a function of arrays to a graph of operations on scalars, in which zeros are free. Take

    f(x, dt) = jnp.array([[1.0, dt], [0.0, 1.0]]) @ x

1. `interpreter` runs f's jaxpr on NumPy arrays of node numbers: x = [0, 1] and dt = 2.
2. Building the matrix only `moves` entries, so it leaves no trace.
3. `products` leaves out the term 0 * x0, and `graph` makes 1 * x1 the node x1. One node is new:
   3 = 1 * x0 + dt * x1. The result is [3, 1].

Within a user's own function, `zeros` keeps 0 * x0, which may be NaN. Whatever `vocabulary` does not
list raises `TooGeneral`.
"""
