"""A graph from the disk is the one that its program would translate to."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdse._config import cache
from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import Program
from jaxdse.accelerate.scalars import keeping
from jaxdse.accelerate.scalars.digests import digest
from jaxdse.accelerate.scalars.interpreter import translate
from tests.accelerate.programs import programs

X = np.arange(4.0)
ROOM = 10**6


def program_of(fn, *args):
    return Program.of(jax.make_jaxpr(fn)(*args or (X,)))


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "current", lambda: cache.Store(tmp_path))
    return tmp_path


def contents(translation):
    graph, inputs, outputs = translation
    batches = [(x.operation, x.results.tolist(), x.operands.tolist()) for x in graph.batches]
    constants = graph.bits(~np.arange(graph.constant_count)).tolist()
    return graph.size, constants, batches, [(x.dtype, x.tolist()) for x in (*inputs, *outputs)]


def variants():
    """Programs that differ in one thing each, which a printed jaxpr does not always show."""
    long, other = np.zeros(2000), np.eye(2000)[1000]
    yield from (lambda x, c=c: c * x for c in (0.0, -0.0, 1.0, 1 + 2e-16, X, X[::-1], 1j))
    yield from (lambda x, c=c: x[0] * c for c in (long, other))
    yield from (lambda x, c=c: jax.jit(lambda x: x[0] * c)(x) for c in (long, other))
    yield from (lambda x, k=k: x**k for k in (2, 3))
    yield from (lambda x, k=k: x[k] - x[1 - k] for k in (0, 1))
    yield from (lambda x, k=k: (x, jnp.sin(x))[k] for k in (0, 1))
    yield from (lambda x, kind=kind: x.astype(kind) for kind in (jnp.float32, jnp.int32))
    yield from (
        lambda x, mode=mode: x.at[X.astype(int)].get(mode=mode) for mode in ("clip", "fill")
    )
    yield from (lambda x, c=c: lax.cond(x[0] > 0, jnp.sin, c, x) for c in (jnp.cos, jnp.exp))
    for n, back in [(2, False), (3, False), (2, True)]:
        yield lambda x, n=n, back=back: lax.scan(lambda c, _: (c * c, c), x, None, n, back)


def test_programs_have_the_same_digest_only_if_they_are_the_same():
    first, second = ([digest(program_of(fn)) for fn in variants()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(programs())
def test_a_random_program_comes_back_whole(store, monkeypatch, program):
    traced = program_of(program, X, X, X)
    try:
        expected = contents(translate(traced, ROOM))
    except TooGeneral:
        hypothesis.reject()
    keeping.translated(traced, ROOM)
    with monkeypatch.context() as patch:
        patch.delattr(keeping, "translate")
        assert contents(keeping.translated(program_of(program, X, X, X), ROOM)) == expected


def test_a_kept_graph_does_not_lift_a_limit_and_a_damaged_one_is_made_again(store):
    program = program_of(lambda x: jnp.outer(x, x))
    expected = contents(keeping.translated(program, ROOM))
    with pytest.raises(TooGeneral):
        keeping.translated(program, 10)
    (entry,) = store.iterdir()
    whole = entry.read_bytes()
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        entry.write_bytes(whole[:length])
        assert contents(keeping.translated(program, ROOM)) == expected
        assert entry.read_bytes() == whole
