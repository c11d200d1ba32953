"""Random programs give plain JAX's value, Jacobian and gradient through every speed trick.

For a longer search, with new programs each time:

    JAXDSE_TEST_PROGRAMS=1000 pytest -m slow tests/accelerate/test_random_programs.py
"""

import collections
import contextlib
import logging
import os

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax import lax

from jaxdse.accelerate import loops, outlook
from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import primitives
from jaxdse.numerics.jacobians import value_and_jacobian
from jaxdse.numerics.matrices import Diagonal, Sparse, dense
from tests.accelerate.programs import programs
from tests.reference import assert_trees_close

LONG = int(os.environ.get("JAXDSE_TEST_PROGRAMS", 0))
UNOPTIMISED = {"xla_backend_optimization_level": 0}  # LLVM's passes would take most of the time


def by_jacfwd(fn, x):
    return fn(x), jax.jacfwd(fn)(x)


def compare(ours, plain, *args, tolerance=1e-9):
    """Hold one function to the other, and return the primitives that ours uses."""
    traced = jax.jit(ours).trace(*args)
    found = traced.lower().compile(None if LONG else UNOPTIMISED)(*args)
    expected = jax.jit(plain, compiler_options=UNOPTIMISED)(*args)
    assert_trees_close(found, expected, rtol=tolerance, atol=tolerance)
    return primitives(traced.jaxpr)


def check_in_lanes(program, rng):
    """A loop over a batch, with a Jacobian in its step as a filter has."""
    n, seeds = rng.integers(2, 9), rng.integers(1, 12)
    calls = int(rng.choice([1, 1, 10**9]))  # so many that the step is fused
    starts, inputs = rng.normal(size=(seeds, n)), rng.normal(size=(seeds, 2, n))

    def results(scan, linearise):
        def total(p, starts):
            def step(x, u):
                value, jacobian = linearise(lambda x: program(x, u, p), x)
                return value, (value, jacobian)

            with outlook.expecting(calls=calls):
                last, rows = jax.vmap(lambda *args: scan(step, *args))(starts, inputs)
            return jnp.sin(last).sum() + jnp.sin(rows[1]).sum(), rows

        return jax.value_and_grad(total, (0, 1), has_aux=True)

    ours, plain = results(loops.scan, value_and_jacobian), results(lax.scan, by_jacfwd)
    return "lane_loop" in compare(ours, plain, 0.7, starts)


def check_sparse(program, rng):
    n, kinds = rng.integers(17, 41), []

    def results(linearise):
        def total(p, x, u):
            value, jacobian = linearise(lambda x: program(x, u, p), x)
            kinds.append(type(jacobian))
            return jnp.sin(value).sum() + jnp.sin(dense(jacobian)).sum(), (value, dense(jacobian))

        return jax.value_and_grad(total, (0, 1, 2), has_aux=True)

    compare(results(value_and_jacobian), results(by_jacfwd), 0.7, *rng.normal(size=(2, n)))
    return kinds[0] in (Diagonal, Sparse)


def check_not_finite(program, rng):
    """Inputs of NaN and infinity spoil the same entries of the value."""
    n = rng.integers(2, 5)
    inputs = rng.normal(size=(8, 1, n))
    inputs[np.arange(8), 0, rng.integers(n, size=8)] = [np.nan, np.nan, np.inf, -np.inf] * 2

    def values(scan, linearise):
        def step(x, u):
            return linearise(lambda x: program(x, u, 0.7), x)[0], None

        return jax.vmap(lambda x, inputs: scan(step, x, inputs)[0])

    ours, plain = values(loops.scan, value_and_jacobian), values(lax.scan, by_jacfwd)
    return "lane_loop" in compare(ours, plain, rng.normal(size=(8, n)), inputs)


def check_single(program, rng):
    """Forward mode in float32."""
    n = rng.integers(2, 5)
    start, inputs = np.float32(rng.normal(size=n)), np.float32(rng.normal(size=(1, n)))

    def slope(scan):
        def last(p):
            return scan(lambda x, u: (program(x, u, p), None), start, inputs)[0]

        return lambda p: jax.jvp(last, (p,), (jnp.ones_like(p),))

    with jax.enable_x64(False):
        used = compare(slope(loops.scan), slope(lax.scan), np.float32(0.7), tolerance=1e-3)
    return "lane_loop" in used


@contextlib.contextmanager
def no_accidents(caplog):
    """The plain path would hide a mistake in a trick, which must give up only on purpose."""
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "jaxdse.speed"):
        yield
    for record in caplog.records:
        if record.name == "jaxdse.speed" and not isinstance(record.exc_info[1], TooGeneral):
            raise record.exc_info[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "count"),
    [(check_in_lanes, 5), (check_sparse, 5), (check_not_finite, 10), (check_single, 6)],
)
def test_a_random_program_gives_what_plain_jax_gives(check, count, caplog):
    took_the_trick = collections.Counter()

    @hypothesis.settings(
        max_examples=LONG or count,
        derandomize=not LONG,
        phases=[hypothesis.Phase.generate],  # a program is short, and shrinking compiles hundreds
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(programs(5 if LONG else 3), st.integers(0, 2**32))
    def search(program, seed):
        with no_accidents(caplog):
            took_the_trick[check(program, np.random.default_rng(seed))] += 1
        if LONG:
            jax.clear_caches()

    search()
    print(f"{took_the_trick[True]} of {took_the_trick.total()} programs took the trick")
    assert took_the_trick[True] >= 0.4 * took_the_trick.total()
