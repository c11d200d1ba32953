"""What the study's cases share: the fading, the contenders, the scores and the limits of tuning."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar

from jaxdse._errors import InputError, notify
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.fading.ftekf import KnownFading, ftekf, ftekf_repaired
from jaxdse.filters.fading.quadrature import quadrature
from jaxdse.filters.fading.rftekf import rftekf, rftekf_repaired
from jaxdse.filters.fading.uniform_family import UniformFamily
from jaxdse.filters.plain.named import ekf
from jaxdse.models.three_phase import sequence_components, sequence_deviations
from jaxdse.montecarlo import corruption
from jaxdse.numerics.linalg import reciprocal
from jaxdse.studies.harness.estimators import Estimator, Filtering, Series, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.sync.baselines import Clock, Dft, DsogiPll, KnownDft
from jaxdse.tuning import losses

_CONFOUNDED = (
    "The readings fix only fading_mean times the amplitude, and the factors' deviation over their "
    "mean, so the fading mean is confounded with the amplitude."
)


class Sensors(eqx.Module):
    """Each axis fades by itself, and a sample that is dropped is lost on both."""

    law: corruption.UniformFading | corruption.BernoulliFading
    dropout: Scalar

    def read(
        self, key: PRNGKeyArray, signal: Float[Array, "T 2"], noise: float
    ) -> tuple[Float[Array, "T 2"], Float[Array, "T 2"]]:
        """The readings and their factors."""
        fading, error, dropout = jax.random.split(key, 3)
        factors = self.law.sample(fading, signal.shape)
        y = corruption.with_noise(error, factors * signal, noise)
        return y + corruption.with_dropouts(
            dropout, jnp.zeros_like(y[:, :1]), self.dropout
        ), factors


class SyncScenario(Scenario):
    """Voltages are per unit: RMS for `vp` and `vn`, and instantaneous for x1 to x4.

    Attributes:
        counted: The samples that are scored.
        knows_start: Whether the prior holds the true amplitude.
    """

    clock: Clock
    prior: Gaussian
    sensors: Sensors
    counted: Bool[Array, " T"]
    knows_start: bool = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = {
        "vp": "pu",
        "thetap": "rad",
        "vn": "pu",
        "frequency": "Hz",
        "x1": "pu",
        "x2": "pu",
        "x3": "pu",
        "x4": "pu",
        "x5": "rad",
        "tve_median": "%",
        "tve_p95": "%",
        "fe_median": "mHz",
        "fe_p95": "mHz",
    }
    wrapped: ClassVar[tuple[str, ...]] = ("thetap",)

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        return _by_name(sequence_components(x, self.clock.rate), x)

    def deviations(self, out: Result, trial: Trial) -> Series:
        if out.mean is None or out.cov is None:
            return {}
        return _by_name(sequence_deviations(out.mean, out.cov, self.clock.rate), out.sd)

    def estimators(self) -> dict[str, Estimator]:
        law = self.sensors.law
        is_uniform = isinstance(law, corruption.UniformFading)
        filters = {
            "ekf": ekf(),
            "ftekf": ftekf(law.mean, law.variance),
            "ftekf-repaired": ftekf_repaired(law.mean, law.variance),
            "ftekf-uniform": Filter(sensor=UniformFamily(law.mean)),
            "rftekf": rftekf(law.mean, law.variance),
            "rftekf-repaired": rftekf_repaired(),
            "quadrature": quadrature(
                law.mean, law.variance, law="uniform" if is_uniform else "bernoulli"
            ),
        }
        return {name: Filtering(filter, self.model) for name, filter in filters.items()} | {
            "dft": Dft(self.clock, law.mean),
            "dft-known": KnownDft(self.clock),
            "pll": DsogiPll(self.clock, law.mean),
        }

    def vector_error(self, estimates: Mapping, truth: Mapping) -> Float[Array, " T"]:
        """The total vector error of the positive sequence, in percent."""
        ratio = estimates["vp"] / jnp.where(self.counted[:, None], truth["vp"], 1)
        return (
            100 * jnp.abs(ratio * jnp.exp(1j * (estimates["thetap"] - truth["thetap"])) - 1)[:, 0]
        )

    def _mean(self, series: Float[Array, "T 1"]) -> Scalar:
        return jnp.mean(series[:, 0], where=self.counted)

    def scores(self, out: Result, trial: Trial) -> dict[str, Any]:
        errors, truth = self.errors(out, trial), self.truth(trial)
        accuracy = {}
        for name, series in {
            "tve": self.vector_error(self.estimates(out, trial), truth),
            "fe": 1000 * jnp.abs(errors["frequency"][:, 0]),
        }.items():
            accuracy[f"{name}_median"], accuracy[f"{name}_p95"] = jnp.nanquantile(
                jnp.where(self.counted, series, jnp.nan), jnp.array([0.5, 0.95])
            )
        # A wave or an angle passes through zero, where a relative error means nothing.
        sizes = ("vp", "vn", "frequency", "x5")
        return {
            "rmse": {name: jnp.sqrt(self._mean(e**2)) for name, e in errors.items()},
            "mae": {name: self._mean(jnp.abs(e)) for name, e in errors.items()},
            "mre": {q: self._mean(jnp.abs(errors[q] * reciprocal(truth[q]))) for q in sizes},
            "accuracy": accuracy,
        }

    def error_loss(self, out: Result, trial: Trial) -> Scalar:
        errors = self.errors(out, trial)
        chosen = jnp.hstack([errors[name] for name in ("vp", "thetap", "frequency")])
        return losses.log_error(
            jnp.where(self.counted[:, None], chosen, 0) / self.counted.mean() ** 0.5
        )

    def check_tuning(self, estimator: Estimator, free: Mapping[str, Any], loss: str) -> None:
        names = {name.rpartition(".")[2] for name in free}
        sensor = estimator.filter.sensor if isinstance(estimator, Filtering) else None
        if loss == "error" or "fading_mean" not in names or sensor is None:
            return
        if isinstance(sensor, KnownFading):
            footing = "This filter is told every factor, so its statistics only shape its gain."
        elif isinstance(sensor, UniformFamily):
            footing = "This fit rests on a fading family: factors uniform from 2 mean - 1 up to 1."
        elif self.knows_start:
            footing = "This fit rests on a known amplitude: the filter starts at the true one."
        elif "fading_variance" not in names:
            footing = "This fit rests on fading_variance being the true one."
        else:
            raise InputError(
                f"{_CONFOUNDED} Tuning it needs a known amplitude, which a synthetic case has with "
                "start=known, or a fading family, such as --filter ftekf-uniform."
            )
        notify(f"{_CONFOUNDED} {footing}")


def _by_name(components: dict[str, Array], x: Float[Array, "*T n"]) -> dict[str, Array]:
    states = {f"x{k + 1}": x[..., k] for k in range(5)}
    return {name: values[..., None] for name, values in (components | states).items()}
