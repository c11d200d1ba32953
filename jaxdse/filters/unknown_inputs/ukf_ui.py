"""Filters that assume nothing about some inputs, and solve for them anew from every sample.

Anagnostou and Pal, Derivative-Free Kalman Filtering Based Approaches to Dynamic State Estimation
for Power Systems With Unknown Inputs, 2018.

The inputs are the states that `Model.unknown_inputs` names. After step k they hold the input that
acted between samples k - 1 and k.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.kalman import conditioned
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Cubature, Moments, SigmaPoints, Taylor, Unscented
from jaxdse.filters.core.places import (
    Assembly,
    Correction,
    Evidence,
    Forecast,
    Frame,
    Prediction,
    Update,
)
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.unknown_inputs.input_rank import check_rank, input_columns
from jaxdse.numerics import linalg
from jaxdse.numerics.jacobians import jacobian

_UNSEEN = 1e-10  # the share of an input's information that the other inputs leave to it


class _InputForecast(Forecast):
    """`columns` picks the inputs from a state. `points_cov` is set if the points are reused."""

    columns: Float[Array, "n p"] = eqx.field(kw_only=True)
    points_cov: Float[Array, "n n"] | None = eqx.field(kw_only=True)


class GuessedInputs(Prediction):
    """The model's f, with the unknown inputs d taken to be exactly a guess.

        x⁻ = E[f(x, guess)]        P⁻ = Cov[f(x, guess)] + Q        G = ∂f/∂d

    The guess is their last estimate, or with `hold=False`, zero. The update must be `UnknownInput`.
    Anagnostou and Pal, *Derivative-Free Kalman Filtering Based Approaches to Dynamic State
    Estimation for Power Systems With Unknown Inputs*, 2018.
    """

    hold: bool = eqx.field(default=True, static=True)

    def check_filter(self, filter: Assembly) -> None:
        if not isinstance(filter.update, UnknownInput):
            raise InputError("GuessedInputs needs the update UnknownInput to correct its guess.")

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        check_rank(model, prior, u)

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        def f(x: Array) -> Array:
            return model.transition(x, u)

        columns = input_columns(model, belief)
        is_state = ~columns.any(axis=1)
        guess = belief.mean if self.hold else jnp.where(is_state, belief.mean, 0)
        cov, Q = (jnp.where(np.outer(is_state, is_state), A, 0) for A in (belief.cov, Q))
        moved = moments(f, Gaussian(guess, cov), model.state_angles)
        reused = isinstance(moments, SigmaPoints) and not moments.redraw
        return _InputForecast(
            Gaussian(moved.mean, linalg.symmetric(moved.cov + Q)),
            Q,
            points=moved.points,
            input_gain=jacobian(lambda d: f(guess + columns @ d), jnp.zeros_like(columns[0])),
            columns=jnp.asarray(columns),
            points_cov=moved.cov if reused else None,
        )


class UnknownInput(Update):
    """Explain as much of the innovation as the inputs can, then update as Kalman would.

    The inputs d are the states that the model names in `unknown_inputs`. Each sample solves for
    them anew, so H G must have full column rank, where G = ∂f/∂d:

        Pd = (Gᵀ Hᵀ S⁻¹ H G)⁻¹        d = guess + Pd Gᵀ Hᵀ S⁻¹ v

    The prediction moves by G (d − guess), and Kalman's update follows.

    An input that the channels which arrived cannot show keeps its last estimate. Anagnostou and
    Pal, *Derivative-Free Kalman Filtering Based Approaches to Dynamic State Estimation for Power
    Systems With Unknown Inputs*, 2018.

    Args:
        exact_inputs: Leave the error of d out of the states' covariance, as the paper does. If not,
            (I − K H) G Pd Gᵀ (I − K H)ᵀ is added, as in Gillijns and De Moor, *Unbiased
            Minimum-Variance Input and State Estimation for Linear Discrete-Time Systems*, 2007.
    """

    exact_inputs: bool = eqx.field(default=False, static=True)

    def check_filter(self, filter: Assembly) -> None:
        if not isinstance(filter.prediction, GuessedInputs):
            raise InputError("UnknownInput needs the prediction GuessedInputs.")

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        forecast, predicted = frame.forecast, frame.predicted
        assert isinstance(forecast, _InputForecast) and forecast.input_gain is not None
        G, columns, sample = forecast.input_gain, forecast.columns, _regressed(frame, forecast)
        HG = sample.H @ G
        weighted = linalg.solve(sample.innovation_cov(predicted), HG)

        information = linalg.symmetric(HG.T @ weighted)
        unseen = linalg.ldl(information)[1] <= _UNSEEN * jnp.diagonal(information)
        last_var = jnp.diagonal(frame.previous.cov) @ columns
        input_cov = linalg.inverse(information + jnp.diag(unseen * linalg.reciprocal(last_var)))
        last = (frame.previous.mean - predicted.mean) @ columns
        change = last + input_cov @ (weighted.T @ (sample.innovation - HG @ last))

        unbiased = Gaussian(predicted.mean + G @ change, predicted.cov)
        belief, evidence = conditioned(unbiased, frame.relinearise(unbiased))
        reach = columns if self.exact_inputs else G - predicted.cov @ sample.H.T @ weighted
        cov = linalg.symmetric(belief.cov + reach @ input_cov @ reach.T)

        # The density with the inputs integrated out, under a flat prior.
        volumes = jnp.where(unseen, 1, 2 * math.pi * linalg.ldl(input_cov)[1])
        evidence = Evidence(evidence.nis, evidence.loglik + jnp.log(volumes).sum() / 2)
        return Correction(Gaussian(belief.mean, cov), evidence=evidence, predicted=unbiased)


def _regressed(frame: Frame, forecast: _InputForecast) -> Measurement:
    """The sample, with the slope of h over the reused points, which never saw Q (equation 11)."""
    if forecast.points_cov is None:
        return frame.measurement
    cross = frame.predicted.cov @ frame.measurement.H.T
    slope = linalg.solve(forecast.points_cov, cross).T
    return dataclasses.replace(frame.measurement, slope=slope, residual=None)


def _published(moments: Moments, hold: bool = False) -> Filter:
    update = UnknownInput(exact_inputs=True)
    return Filter(moments=moments, prediction=GuessedInputs(hold), update=update)


def ukf_ui() -> Filter:
    """The unscented filter with unknown inputs, as published.

    The inputs d are the states that the model names in `unknown_inputs`. Each sample solves for
    them anew, so H G must have full column rank, where G = ∂f/∂d:

        Pd = (Gᵀ Hᵀ S⁻¹ H G)⁻¹        d = guess + Pd Gᵀ Hᵀ S⁻¹ v

    The prediction moves by G (d − guess), and Kalman's update follows.

    The guess is zero, and κ = 3 − n. The points are not drawn again, so the gain ignores Q, and P
    leaves out the error of d.

    Anagnostou and Pal, *Derivative-Free Kalman Filtering Based Approaches to Dynamic State
    Estimation for Power Systems With Unknown Inputs*, 2018.
    """
    return _published(Unscented(beta=0.0, kappa=None, redraw=False))


def ckf_ui() -> Filter:
    """The cubature filter with unknown inputs, as published: `ukf_ui` on cubature points.

    The inputs d are the states that the model names in `unknown_inputs`. Each sample solves for
    them anew, so H G must have full column rank, where G = ∂f/∂d:

        Pd = (Gᵀ Hᵀ S⁻¹ H G)⁻¹        d = guess + Pd Gᵀ Hᵀ S⁻¹ v

    The prediction moves by G (d − guess), and Kalman's update follows.

    Anagnostou and Pal, *Derivative-Free Kalman Filtering Based Approaches to Dynamic State
    Estimation for Power Systems With Unknown Inputs*, 2018.
    """
    return _published(Cubature(redraw=False))


def ekf_ui() -> Filter:
    """The EKF with unknown inputs, which uses Jacobians and guesses the last input estimate.

    The inputs d are the states that the model names in `unknown_inputs`. Each sample solves for
    them anew, so H G must have full column rank, where G = ∂f/∂d:

        Pd = (Gᵀ Hᵀ S⁻¹ H G)⁻¹        d = guess + Pd Gᵀ Hᵀ S⁻¹ v

    The prediction moves by G (d − guess), and Kalman's update follows.

    It is the comparator in Anagnostou and Pal, *Derivative-Free Kalman Filtering Based Approaches
    to Dynamic State Estimation for Power Systems With Unknown Inputs*, 2018.
    """
    return _published(Taylor(), hold=True)


def ckf_ui_repaired() -> Filter:
    """`ckf_ui` from the last input estimate, with Q in its gain and the inputs' error in P.

    With G, Pd and K as in `ckf_ui`,

        P ← P + (I − K H) G Pd Gᵀ (I − K H)ᵀ

    On a linear model it is the filter of Gillijns and De Moor, *Unbiased Minimum-Variance Input and
    State Estimation for Linear Discrete-Time Systems*, 2007.
    """
    return Filter(moments=Cubature(), prediction=GuessedInputs(), update=UnknownInput())
