import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import parts
from jaxdse.filters.robust.jumps import FollowJumps

PRIOR = dse.Gaussian([0.0], [[0.01]])


def thrice(Q=1e-6):
    return dse.Model(lambda x, u: x, lambda x, u: jnp.tile(x, 3), [[Q]], 0.01 * np.eye(3))


class Constant(parts.Widening):
    variance: float = dse.parameter(0.1)

    def widening(self, frame):
        return self.variance[None]


class MostDisagree(parts.Widening):
    def widening(self, frame):
        return jnp.maximum(jnp.median(frame.measurement.innovation**2) - 0.25, 0)[None]


def readings():
    """The state jumps at sample 20, and at sample 10 one sensor only claims so."""
    truth = np.where(np.arange(40) < 20, 0.0, 5.0)[:, None]
    y = np.random.default_rng(0).normal(truth, 0.1, (40, 3))
    y[10, 0] = 5
    return truth, y


@pytest.mark.parametrize(
    "inner", [parts.StudentT(), parts.RepairedGM(dispute=False)], ids=["t", "GM"]
)
def test_constant_widenings_around_any_rule_are_a_larger_Q(inner):
    y = readings()[1]
    nested = dse.Filter(update=Constant(0.1, update=Constant(0.2, update=inner)))
    found = dse.smooth(nested, thrice(), PRIOR, y)
    expected = dse.smooth(dse.Filter(update=inner), thrice(0.3 + 1e-6), PRIOR, y)
    assert_allclose(found.mean, expected.mean, atol=1e-9)


def test_only_the_combination_follows_a_jump_and_resists_an_outlier():
    truth, y = readings()

    def worst(update):
        return np.abs(dse.run(dse.Filter(update=update), thrice(), PRIOR, y).mean - truth).max()

    assert worst(MostDisagree(update=parts.Gate())) < 0.15
    assert worst(parts.Gate()) > 4
    assert worst(FollowJumps((0,), 0.5)) > 1


def test_mistakes_are_named():
    with pytest.raises(dse.InputError, match="instance of Update"):
        Constant(update=dse.huber())
    with pytest.raises(dse.InputError, match=r"shape \(1, 2\)"):
        dse.run(dse.Filter(update=Constant(np.ones(2))), thrice(), PRIOR, readings()[1])
