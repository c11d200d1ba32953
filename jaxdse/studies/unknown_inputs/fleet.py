"""Every generator of a system in one batch. Each still sees only its own terminal."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.studies.harness.estimators import Estimator, Series, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.unknown_inputs.single import GeneratorScenario


class Each(Estimator):
    """An estimator whose arrays have a row for each generator, on a trial that has too."""

    estimator: Estimator

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        return eqx.filter_vmap(lambda own, trial: own(trial, keep))(self.estimator, trial)

    def free(self) -> dict[str, Any]:
        return self.estimator.free()


class Fleet(Scenario):
    """Trials and results have the generators on their first axis, and series on their second."""

    members: GeneratorScenario
    names: tuple[str, ...] = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = GeneratorScenario.units

    @classmethod
    def of(cls, members: Sequence[GeneratorScenario]) -> "Fleet":
        unnamed = [dataclasses.replace(member, label="") for member in members]
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *unnamed)
        return cls(stacked.model, members[0].time, stacked, tuple(m.label for m in members))

    def _series(self, method: Callable, *arguments: PyTree) -> Series:
        each = eqx.filter_vmap(method)(self.members, *arguments)
        return {name: series[:, :, 0].T for name, series in each.items()}

    def trial(self, key: PRNGKeyArray) -> Trial:
        keys = jax.random.split(key, len(self.names))
        return eqx.filter_vmap(GeneratorScenario.trial)(self.members, keys)

    def quantities(self, x: Float[Array, "generators n"], u: PyTree) -> dict[str, Array]:
        each = eqx.filter_vmap(GeneratorScenario.quantities)(self.members, x, u)
        return {name: values[:, 0] for name, values in each.items()}

    def truth(self, trial: Trial) -> Series:
        return self._series(GeneratorScenario.truth, trial)

    def estimates(self, out: Result, trial: Trial) -> Series:
        return self._series(GeneratorScenario.estimates, out, trial)

    def deviations(self, out: Result, trial: Trial) -> Series:
        return self._series(GeneratorScenario.deviations, out, trial)

    def nees(self, out: Result, trial: Trial) -> Float[Array, " T"] | None:
        each = eqx.filter_vmap(GeneratorScenario.nees)(self.members, out, trial)
        return None if each is None else each.mean(axis=0)

    def labels(self, quantity: str) -> list[str]:
        return [f"bus {name}" for name in self.names]

    def scored(self, series: Float[Array, "T *k"]) -> Float[Array, "scored *k"]:
        return self.members.scored(series)

    def plain_filter(self) -> Filter:
        raise InputError("With generator=all, give a whole Filter, not a rule or a model alone.")

    def enter(self, filter: Filter) -> Estimator:
        return Each(eqx.filter_vmap(lambda member: member.enter(filter))(self.members))

    def check_tuning(self, estimator: Estimator, free: Mapping[str, Any], loss: str) -> None:
        if loss != "error":
            raise InputError("With generator=all, tune by the loss error, or tune one generator.")

    def estimators(self) -> dict[str, Estimator]:
        stacked = eqx.filter_vmap(GeneratorScenario.estimators)(self.members)
        return {name: Each(estimator) for name, estimator in stacked.items()}
