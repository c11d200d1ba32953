"""The unroller: a small compiler from a function of arrays to straight-line scalar arithmetic.

XLA runs a product of 4 x 4 matrices as a loop of its own, with more overhead than arithmetic.
Written out in scalars, a whole filter step is one stretch of arithmetic whose zeros are free, and
under `vmap` each scalar becomes a vector over seeds. Take

    f(x, dt) = jnp.array([[1.0, dt], [0.0, 1.0]]) @ x

1. `steps` hands f its arguments entry by entry: x0, x1 and dt.
2. `interpreter` runs f's jaxpr on NumPy arrays of nodes. Building the matrix only `moves` entries,
   so it leaves no trace. The product asks for 1 * x0 + dt * x1 and 0 * x0 + 1 * x1.
3. `graph` simplifies as it builds, and keeps two operations: a = dt * x1 and b = x0 + a. The
   results are b and x1. Within a user's own function, `zeros` keeps 0 * x0, which may be NaN.
4. `kernel` gives the graph to JAX as one primitive, which `evaluation` writes out. A derivative is
   taken of f itself, and unrolled in turn.

Whatever `vocabulary` does not list raises `TooGeneral`, and f then runs as it was written.
"""
