"""A new linear model in every trial: oscillators or chains of integrators, read in any way."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import jaxdse as dse
from jaxdse import studies
from learned import corruptions
from learned.dice import Dice

CLEAN_SHARE = 0.3


def _f(x: Array, u: PyTree) -> Array:
    return u["misprediction"].of(u["A"] @ x + u["drive"])


def _h(x: Array, u: PyTree) -> Array:
    return u["H"] @ x


_MODEL = dse.Model(_f, _h, lambda x, u: u["Q"], lambda x, u: dse.Diagonal(u["R"]))


class RandomModels(studies.Scenario):
    states: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)

    def __init__(self, states: int, channels: int, samples: int) -> None:
        self.model, self.time = _MODEL, jnp.arange(1.0, samples + 1)
        self.states, self.channels = states, channels

    def quantities(self, x: Array, u: PyTree) -> dict[str, Array]:
        return {f"x{k}": x[k : k + 1] for k in range(self.states)}

    def trial(self, key: PRNGKeyArray) -> studies.Trial:
        dice, n, m, samples = Dice(key), self.states, self.channels, len(self.time)
        is_clean = dice.chance(CLEAN_SHARE)
        A, H, root_Q = _transition(dice, n), _sensors(dice, n, m, samples), _process_root(dice, n)
        drive = _drive(dice, n, samples)
        sd, prior_sd = dice.log_uniform(0.4, 2.5, m), dice.log_uniform(0.1, 10) * jnp.ones(n)

        # Every plant has real process noise, though not always as much as the filter is told.
        is_misstated = ~is_clean & dice.chance(0.25)
        pushes = dice.log_uniform(0.2, 5) ** is_misstated * dice.normal(samples, n) @ root_Q.T
        start = prior_sd * dice.normal(n)
        _, states = jax.lax.scan(lambda x, w: (A @ x + w,) * 2, start, drive + pushes)

        y = jnp.einsum("tmn,tn->tm", H, states)
        y += sd[None] * corruptions.noise(dice, samples, m, is_clean)
        zero = dice.sign(m) * dice.log_uniform(10, 1000)
        for share in (0.35, 0.08):
            y = corruptions.failing(dice, y, sd, zero, ~is_clean & dice.chance(share))
        is_mispredicted = ~is_clean & dice.chance(0.1)
        size = jnp.minimum(1, 10 * jnp.linalg.norm(root_Q, axis=1))
        misprediction = corruptions.Misprediction.random(dice, states, size, is_mispredicted)
        bad_start = (~is_clean & dice.chance(0.1)) * dice.log_uniform(2, 30) * dice.normal(n)

        fixed = {"A": A, "Q": root_Q @ root_Q.T, "R": sd**2}
        u = {name: jnp.broadcast_to(x, (samples, *x.shape)) for name, x in fixed.items()}
        u |= {"H": H, "drive": drive, "misprediction": misprediction}
        prior = dse.Gaussian(bad_start, jnp.diag(prior_sd**2))
        return studies.Trial(prior, corruptions.with_gaps(dice, y), u, states)


def _transition(dice: Dice, n: int) -> Float[Array, "n n"]:
    decay = dice.log_uniform(1e-3, 0.2) * dice.log_uniform(0.3, 3, n)
    coupling = jnp.triu(
        dice.normal(n, n) * (dice.chance(0.4, n, n) | np.eye(n, k=1, dtype=bool)), 1
    )
    rates = dice.log_uniform(0.01, 0.5) * (coupling - coupling.T) - jnp.diag(decay)
    rates += dice.chance(0.2) * dice.uniform(0, 0.02) * jnp.eye(n)  # some grow, as chaos does
    step = jnp.eye(n) + rates / 8 + rates @ rates / 128
    oscillators = jnp.linalg.matrix_power(step, 8)

    # Position and speed, and for three or six states acceleration too.
    is_linked = np.arange(1, n) % (3 if n % 3 == 0 else 2) > 0
    chains = jnp.diag(1 - dice.chance(0.3) * decay) + dice.log_uniform(0.03, 1) * np.diag(
        is_linked, 1
    )
    return jnp.where(dice.chance(0.35), chains, oscillators)


def _sensors(dice: Dice, n: int, m: int, samples: int) -> Float[Array, "T m n"]:
    """Each channel reads one state or a mix. In some records that changes, as a Jacobian does."""
    own = np.eye(n)[np.arange(m) * n // m]
    H = own + dice.chance(0.4) * dice.log_uniform(0.2, 1.5) * dice.normal(m, n)
    phases = dice.log_uniform(0.01, 0.3) * jnp.arange(samples)[:, None, None]
    swing = dice.chance(0.3) * dice.uniform(0.3, 1.5) * dice.normal(1, m, n)
    return H[None] * (1 + swing * jnp.sin(phases + dice.uniform(0, 2 * np.pi, 1, m, n)))


def _process_root(dice: Dice, n: int) -> Float[Array, "n n"]:
    mixing = jnp.eye(n) + dice.chance(0.35) * dice.log_uniform(0.3, 3) * dice.normal(n, n)
    is_quiet = ~dice.some(n, 0.75)
    sd = dice.log_uniform(0.005, 3) * dice.log_uniform(0.3, 3, n) * 0.03**is_quiet
    return sd[:, None] * mixing / jnp.linalg.norm(mixing, axis=1, keepdims=True)


def _drive(dice: Dice, n: int, samples: int) -> Float[Array, "T n"]:
    """A known input, so that large predicted steps are not always wrong."""
    wave = jnp.sin(dice.log_uniform(0.02, 0.5) * jnp.arange(samples) + dice.uniform(0, 2 * np.pi))
    wave = jnp.where(dice.chance(0.3), jnp.sign(wave), wave)
    return dice.chance(0.5) * dice.log_uniform(0.03, 5) * jnp.outer(wave, dice.normal(n))
