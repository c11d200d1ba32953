"""Array mathematics. Nothing here knows of filters or power systems.

Start with `conditioning`, the algebra of Kalman's update, which `square_roots` repeats for a root
of the covariance. They stand on `linalg` and `matrices`. `arrays` converts users' numbers, and
`jacobians`, `integrators`, `angles` and `medians` do what their names say.
"""
