"""Windows of the first six generators of ne39, in six faults. The other four are kept for tests."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import jaxdse as dse
from jaxdse import studies
from jaxdse.grid.devices.machines import TwoAxis
from jaxdse.models.two_axis import CurrentDriven, RotorAndVoltage, two_axis_inputs, two_axis_model
from jaxdse.studies.outliers import plant
from jaxdse.studies.outliers.process_noise import Turns, shaken, turned
from jaxdse.studies.outliers.scenario import PROCESS_NOISES
from learned import corruptions
from learned.dice import Dice

GENERATORS = range(1, 7)
FAULTS = {16: 0.2, 3: 0.1, 6: 0.08, 14: 0.12, 21: 0.1, 26: 0.07}  # by bus: how long it lasts, in s
CLEAN_SHARE = 0.1
_DURATION = 7.0  # s
_SIZES = np.array([0.01, 0.0005, 0.01, 0.01])  # of an error in each state


def _true_f(x: Array, u: PyTree) -> Array:
    return CurrentDriven(u["machine"])(x, u)


def _f(x: Array, u: PyTree) -> Array:
    return u["misprediction"].of(_true_f(x, u))


def _h(x: Array, u: PyTree) -> Array:
    return RotorAndVoltage(u["machine"])(x, u)


_MODEL = dse.Model(_f, _h, lambda x, u: dse.Diagonal(u["Q"]), lambda x, u: dse.Diagonal(u["R"]))


class Generators(studies.Scenario):
    """`courses` and `inputs` have a row for each generator in each fault."""

    machines: TwoAxis
    courses: Float[Array, "rows frames+1 4"]
    inputs: dict[str, Array]

    @classmethod
    def simulated(cls, samples: int, faults: dict[int, float] = FAULTS) -> "Generators":
        rows = []
        for (bus, clearing), generator in itertools.product(faults.items(), GENERATORS):
            truth = plant.truth("ne39", generator, _DURATION, bus, clearing)
            machine = two_axis_model(truth.machine, np.eye(4), np.eye(4)).f.machine
            rows.append((machine, truth.state, two_axis_inputs(truth.time, *truth.inputs)))
        stacked = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *rows)
        return cls(_MODEL, jnp.arange(1, samples + 1) / plant.RATE, *stacked)

    def quantities(self, x: Array, u: PyTree) -> dict[str, Array]:
        return {name: x[k : k + 1] for k, name in enumerate(TwoAxis.states)}

    def trial(self, key: PRNGKeyArray) -> studies.Trial:
        dice, samples = Dice(key), len(self.time)
        is_clean = dice.chance(CLEAN_SHARE)
        calm, u = self._window(dice)
        Q, sd = _stated_noise(dice)

        is_shaken = is_clean | dice.chance(0.5)
        share = jnp.where(is_clean | dice.chance(0.8), 1, dice.uniform(0.1, 1.5))
        states, turns = shaken(
            _true_f, calm, u, share * jnp.sqrt(Q)[None] * dice.normal(samples, 4)
        )
        states = jnp.where(is_shaken, states, calm)
        u = turned(u, Turns(*(is_shaken * x for x in turns)))

        y = jax.vmap(_h)(states[1:], u) + sd * corruptions.noise(dice, samples, 4, is_clean)
        for share in (0.55, 0.15):
            happens = ~is_clean & dice.chance(share)
            y = corruptions.failing(dice, y, jnp.full(4, sd), jnp.zeros(4), happens)
        is_mispredicted = ~is_clean & dice.chance(0.18)
        u = _with_wrong_inputs(dice, u, ~is_clean) | {
            "misprediction": corruptions.Misprediction.random(
                dice, states[1:], _SIZES, is_mispredicted
            ),
            "Q": jnp.broadcast_to(Q, y.shape),
            "R": jnp.full(y.shape, sd**2),
        }
        bad_start = (~is_clean & dice.chance(0.14)) * dice.log_uniform(2, 30) * dice.normal(4)
        prior_sd = jnp.where(dice.chance(0.7), 1e-5**0.5, dice.log_uniform(1e-3, 0.1))
        doubt = dice.chance(0.5) * prior_sd * dice.normal(4)
        prior = dse.Gaussian(states[0] + _SIZES * bad_start + doubt, prior_sd**2 * jnp.eye(4))
        return studies.Trial(prior, corruptions.with_gaps(dice, y), u, states[1:])

    def _window(self, dice: Dice) -> tuple[Float[Array, "T+1 4"], PyTree]:
        samples, (rows, frames, _) = len(self.time), self.courses.shape
        row, first = dice.below(rows), dice.chance(0.55) * dice.below(frames - samples)

        def cut(x: Array, length: int = samples) -> Array:
            return jax.lax.dynamic_slice_in_dim(x[row], first, length)

        machine = jax.tree.map(lambda x: jnp.full(samples, x[row]), self.machines)
        return cut(self.courses, samples + 1), jax.tree.map(cut, self.inputs) | {"machine": machine}


def _stated_noise(dice: Dice) -> tuple[Float[Array, " 4"], Array]:
    """The variances of Q, from the study's small one to the paper's, and the sensors' deviation."""
    paper, small = (np.array(PROCESS_NOISES[name]) for name in ("paper", "small"))
    kind = dice.one_of(paper=0.35, small=0.45)
    between = jnp.select(list(kind.values()), [1.0, 0.0], dice.uniform(-0.2, 1))
    sd = jnp.where(dice.chance(0.6), 0.01, dice.log_uniform(0.003, 0.03))
    return small * (paper / small) ** between, sd


def _with_wrong_inputs(dice: Dice, u: PyTree, may_happen: Array) -> PyTree:
    """The torque or the field voltage is frozen or scaled, or the current is wrong for a while."""
    inputs = jnp.concatenate([u["before"][:1], u["now"]])
    drive, current = inputs[:, :2], inputs[:, 2:] @ jnp.array([1, 1j])
    wrong = jnp.where(dice.chance(0.6), drive[:1], drive * dice.uniform(0.85, 1.15, 1, 2))
    drive = jnp.where(may_happen & dice.chance(0.12) & dice.some(2, 0.7)[None], wrong, drive)
    factor = dice.chance(0.5) * dice.uniform(0.5, 1.5) * jnp.exp(1j * dice.uniform(-0.5, 0.5))
    during = may_happen & dice.chance(0.12) & dice.stretch(len(inputs), 15.0)[0]
    current = jnp.where(during, factor * current, current)
    inputs = jnp.column_stack([drive, current.real, current.imag])
    return u | {"before": inputs[:-1], "now": inputs[1:]}
