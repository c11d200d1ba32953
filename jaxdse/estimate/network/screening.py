"""Finding gross errors in a network's scans, before any filtering.

Each scan is judged by least squares on that scan. A filter's innovations would not do: a real jump
in load makes them as large as a broken meter does.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.places import Correction, Frame
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.drivers.record import run
from jaxdse.filters.plain.least_squares import LeastSquares
from jaxdse.numerics import matrices
from jaxdse.numerics.matrices import Diagonal

THRESHOLD = 4.5  # deviations: one sound reading in 150,000 lies further out
SPREAD = 0.1  # rad and pu: how far a state may plausibly move between scans


class Screening(LeastSquares):
    """Drop the reading with the largest normalised residual, until none exceeds `THRESHOLD`.

    See Abur and Gomez Exposito, Power System State Estimation, 2004, chapter 5.
    """

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        frame, sample = self.vague(frame), frame.measurement
        noise = matrices.diagonal(sample.noise)

        def fitted(kept: Bool[Array, " m"]) -> tuple[Gaussian, dict[str, Array]]:
            reduced = dataclasses.replace(
                frame,
                measurement=sample.only(kept),
                relinearise=lambda belief: frame.relinearise(belief).only(kept),
            )
            belief = LeastSquares.__call__(self, reduced, memory).belief
            after = frame.relinearise(belief)
            explained = matrices.sandwich_diagonal(after.slope, belief.cov)
            variance = jnp.where(
                kept, jnp.maximum(noise - explained, 1e-4 * noise), noise + explained
            )
            return belief, {
                "kept": kept,
                "expected": after.expected,
                "residual": after.innovation / jnp.sqrt(variance),
                "redundancy": jnp.where(kept, variance / noise, noise / variance),
                # Some direction has kept most of its prior variance.
                "undetermined": jnp.sum(belief.cov**2) > self.spread**4 / 2,
            }

        def drop_worst(carry: tuple) -> tuple:
            belief, found = fitted(carry[0])
            sizes = jnp.where(found["kept"], jnp.abs(found["residual"]), 0)
            # A scan that loses a third of its readings is beyond saving by dropping more.
            again = (sizes.max() > THRESHOLD) & (3 * carry[0].sum() > 2 * plausible.sum())
            return carry[0].at[sizes.argmax()].set(False), again, (belief, found)

        # A wild value would keep Gauss-Newton from converging at all.
        reach = 5 * jnp.sqrt(sample.innovation_var(frame.predicted))
        plausible = sample.present & (jnp.abs(sample.innovation) < reach)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fitted, plausible))
        *_, (belief, found) = jax.lax.while_loop(
            lambda carry: carry[1], drop_worst, (plausible, jnp.array(True), blank)
        )
        # A scan that cannot be solved must not become the start of the next.
        solved = jnp.abs(belief.mean - frame.predicted.mean).max() < 30 * self.spread
        belief = jax.tree.map(lambda new, old: jnp.where(solved, new, old), belief, frame.predicted)
        return Correction(belief, diagnostics=found | {"kept": found["kept"] & solved})


class Screened(NamedTuple):
    """What each scan says alone.

    Attributes:
        state: Its estimate, from the readings that were `kept`.
        kept: The readings that are present and not suspect.
        expected: What the meters should have read.
        residual: The readings less that, in deviations.
        redundancy: From 0 where no other reading checks this one, to 1 where they determine it.
        undetermined: Whether too few readings were kept to determine the state.
    """

    state: Float[np.ndarray, "T n"]
    kept: Bool[np.ndarray, "T m"]
    expected: Float[np.ndarray, "T m"]
    residual: Float[np.ndarray, "T m"]
    redundancy: Float[np.ndarray, "T m"]
    undetermined: Bool[np.ndarray, " T"]


def with_noise_levels(model: Model, noise: Float[np.ndarray, " m"]) -> Model:
    return dataclasses.replace(model, R=Diagonal(noise**2))


def vague_prior(mean: Float[Array | np.ndarray, " n"]) -> Gaussian:
    return Gaussian(mean, SPREAD**2 * np.eye(len(mean)))


def screen(model: Model, guess: Float[Array, " n"], y: Float[np.ndarray, "T m"]) -> Screened:
    screening = Filter(update=Screening(iterations=4, spread=SPREAD))
    out = jax.device_get(run(screening, model, vague_prior(guess), y, keep=("mean", "diagnostics")))
    return Screened(out.mean, **out.diagnostics)
