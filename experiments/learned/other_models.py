"""Three models of kinds that `learned_robust` has never seen, each with noise as it is stated."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar

import jaxdse as dse
from jaxdse import studies

SAMPLES = 400


class Simulated(studies.Scenario):
    """The truth follows the model. A share of the readings has ten times the noise."""

    prior: dse.Gaussian
    outlier_share: Scalar

    @classmethod
    def of(
        cls,
        model: dse.Model,
        prior: dse.Gaussian,
        outlier_share: float = 0.0,
        samples: int = SAMPLES,
    ) -> "Simulated":
        return cls(model, jnp.arange(1.0, samples + 1), prior, jnp.asarray(outlier_share))

    def quantities(self, x: Array, u: PyTree) -> dict[str, Array]:
        return {f"x{k}": x[k : k + 1] for k in range(len(x))}

    def trial(self, key: PRNGKeyArray) -> studies.Trial:
        model, samples, keys = self.model, len(self.time), jax.random.split(key, 4)

        def drawn(key: PRNGKeyArray, cov: Array, *shape: int) -> Array:
            return jax.random.multivariate_normal(
                key, jnp.zeros(len(cov)), cov, shape, method="eigh"
            )

        start = self.prior.mean + drawn(keys[0], self.prior.cov)
        pushes = drawn(keys[1], model.Q + 1e-14 * jnp.eye(len(start)), samples)
        _, states = jax.lax.scan(lambda x, w: (model.f(x, None) + w,) * 2, start, pushes)
        noise = drawn(keys[2], model.R, samples)
        is_outlier = jax.random.uniform(keys[3], noise.shape) < self.outlier_share
        y = jax.vmap(lambda x: model.h(x, None))(states) + jnp.where(is_outlier, 10, 1) * noise
        return studies.Trial(self.prior, y, None, states)


def pendulum() -> tuple[dse.Model, dse.Gaussian]:
    """Its bob's horizontal place is read, at 50 samples a second."""
    dt = 0.02

    def f(x: Array, u: None) -> Array:
        speed = x[1] - dt * (9.81 * jnp.sin(x[0]) + 0.1 * x[1])
        return jnp.stack([x[0] + dt * speed, speed])

    Q = 0.02 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    model = dse.Model(f, lambda x, u: jnp.sin(x[:1]), Q, [[0.05**2]])
    return model, dse.Gaussian([1.0, 0.0], 0.01 * np.eye(2))


def radar() -> tuple[dse.Model, dse.Gaussian]:
    """A target in the plane, whose range and bearing are read every second."""
    A = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
    Q = 0.05 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], np.eye(2))

    def h(x: Array, u: None) -> Array:
        return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    model = dse.Model(lambda x, u: A @ x, h, Q, np.diag([10.0, 0.003]) ** 2, angles=[1])
    return model, dse.Gaussian([4000.0, 3000.0, 5.0, -8.0], np.diag([50.0, 50.0, 3.0, 3.0]) ** 2)


def lorenz_step(x: Array, u: None) -> Array:
    """As in Revach et al., *KalmanNet*, 2022: exp(A(x) dt) x to the fifth power of dt = 0.02."""
    A = jnp.array([[-10, 10, 0], [28 - x[2], -1, 0], [x[1], 0, -8 / 3]])
    term = total = x
    for power in range(1, 6):
        term = 0.02 / power * A @ term
        total += term
    return total


def lorenz(variance: float = 0.1) -> tuple[dse.Model, dse.Gaussian]:
    """The chaotic attractor, with each state read at this variance."""
    model = dse.Model(lorenz_step, lambda x, u: x, variance / 100 * np.eye(3), variance * np.eye(3))
    return model, dse.Gaussian(np.ones(3), 1e-12 * np.eye(3))


OTHER_MODELS = {"pendulum": pendulum, "radar": radar, "Lorenz": lorenz}
