"""Telling from a problem's covariances whether it needs the square-root form.

Each function works in NumPy on numbers that can be seen, and in JAX on those that are traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdse.filters.core.model import Gaussian, Model, Noise
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.numerics import linalg
from jaxdse.numerics.matrices import Diagonal

_UNSEEN_NOISE = 1e-3  # what a variance in R is taken for where it cannot be seen


def filtering_needs_roots(model: Model, prior: Gaussian) -> bool | Bool[Array, ""]:
    """The answer is traced only if the prior is. Otherwise a traced noise is guessed at."""
    if prior.mean.shape[-1:] == (1,):
        return False
    xp: Any = np if is_concrete(prior.cov) else jnp
    P, Q, R = (_seen(cov, xp) for cov in (prior.cov, model.Q, model.R))
    widest = xp.maximum(_largest(P, xp), _largest(Q, xp))
    # Beyond this ratio, 1e8, less than half of a covariance's digits are left for the sensors.
    is_vague = widest > 1.5 * _eps(prior) ** -0.5 * _smallest(R, xp)
    # Where neither the prior nor Q gives a direction any variance, rounding errors are all it has.
    needs_roots = is_vague | (_is_singular(Q, xp) & _is_singular(P, xp))
    return bool(needs_roots) if xp is np else needs_roots


def smoothing_needs_roots(model: Model, prior: Gaussian) -> bool:
    """The smoother inverts covariances, so it keeps their form only where that is plainly safe."""
    P, Q, R = (_seen(cov, np) for cov in (prior.cov, model.Q, model.R))
    if P is None or Q is None or R is None or _is_singular(Q, np):
        return True
    widest = max(_largest(P, np), _largest(Q, np))
    return bool(widest > _eps(prior) ** -0.4 * min(_smallest(Q, np), _smallest(R, np)))


def _eps(prior: Gaussian) -> float:
    return float(jnp.finfo(prior.cov.dtype).eps)


def _seen(cov: Noise, xp: Any) -> Any:
    """The matrices as `xp` holds them, or None if it cannot."""
    if callable(cov) or len(cov.shape) < 2 or cov.shape[-1] != cov.shape[-2]:
        return None
    if xp is jnp:
        return jax.lax.stop_gradient(cov)
    return jax.tree.map(np.asarray, cov) if is_concrete(cov) else None


def _variances(cov: Any) -> Array:
    return cov.diagonal if isinstance(cov, Diagonal) else cov.diagonal(0, -2, -1)


def _largest(cov: Any, xp: Any) -> Any:
    if cov is None:
        return 0.0
    return xp.max(_variances(cov), where=xp.isfinite(_variances(cov)), initial=0)


def _smallest(cov: Any, xp: Any) -> Any:
    """An exact sensor does not count."""
    if cov is None:
        return _UNSEEN_NOISE
    return xp.min(_variances(cov), where=_variances(cov) > 0, initial=np.inf)


def _is_singular(cov: Any, xp: Any) -> Any:
    """Or nearly so. Of several matrices, for steps or seeds, the first one's correlations count."""
    if cov is None:
        return False
    has_zero = (_variances(cov) == 0).any()
    if isinstance(cov, Diagonal):
        return has_zero
    first = cov.reshape(-1, *cov.shape[-2:])[0]
    narrowed = first - jnp.finfo(first.dtype).eps ** 0.75 * xp.diag(xp.diag(first))
    if xp is jnp:
        return has_zero | ~linalg.is_definite(narrowed)
    try:
        np.linalg.cholesky(narrowed)
    except np.linalg.LinAlgError:
        return True
    return has_zero
