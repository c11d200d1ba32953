"""One seed's data, and what turns it into estimates."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers import forms
from jaxdse.filters.drivers.record import run
from jaxdse.filters.drivers.smoother import smooth
from jaxdse.filters.drivers.stiffness import filtering_needs_roots
from jaxdse.tuning.leaves import find, has
from jaxdse.tuning.space import noise_scales, usual_free

Series = dict[str, Float[Array, "T k"]]


class Trial(eqx.Module):
    """One seed's data. An estimator may read `prior`, `y` and `u`; the rest is for scoring.

    Attributes:
        prior: The belief before the first sample.
        y: The corrupted samples.
        u: The model's inputs. What only an oracle may know travels here too, under its own key.
        state: The true state, if the model's state has a true value.
        truth: The true quantities, if they do not follow from `state`.
    """

    prior: Gaussian
    y: Float[Array, "T m"]
    u: PyTree
    state: Float[Array, "T n"] | None = None
    truth: Series | None = None


class Estimator(eqx.Module):
    """Anything that turns a trial into estimates. Its arrays can be set and tuned by name."""

    @abc.abstractmethod
    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        """A result with `mean`, and with those other fields in `keep` that the method has."""

    def free(self) -> dict[str, Any]:
        """What is tuned by default: its networks, and each `parameter` but a moment rule's."""
        return usual_free(self)


def everything_tunable(estimator: Estimator) -> dict[str, Any]:
    """What the estimator frees, and a factor on each of Q and R."""
    free = noise_scales(estimator) | estimator.free()
    # A positive parameter cannot leave zero, which is no reason to fix the others.
    stuck = [
        name for name in free if has(estimator, name) and not find(estimator, name).value.any()
    ]
    return {name: range_ for name, range_ in free.items() if name not in stuck}


class Filtering(Estimator):
    """A filter on a model, with or without the smoother."""

    filter: Filter
    model: Model
    smooth: bool = eqx.field(default=False, static=True)

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        driver = smooth if self.smooth else run
        # Here every number is traced, and leaving the form open would compile both.
        filter = forms.in_form(self.filter, bool(self.filter.square_root))
        return driver(filter, self.model, trial.prior, trial.y, trial.u, keep=keep)


def with_forms(estimator: Estimator, prior: Gaussian) -> Estimator:
    """The estimator with its filters in square-root form, where this prior calls for it."""

    def settled(node: Any) -> Any:
        if not (isinstance(node, Filtering) and forms.may_take_roots(node.filter)):
            return node
        if not filtering_needs_roots(node.model, prior):
            return node
        return eqx.tree_at(lambda node: node.filter, node, forms.in_form(node.filter, True))

    return jax.tree.map(settled, estimator, is_leaf=lambda node: isinstance(node, Filtering))
