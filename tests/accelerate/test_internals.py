"""Without one of JAX's private names, filters give the same numbers and one notice."""

import functools
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdse as dse
from jaxdse import _internals as internals
from jaxdse.accelerate import loops
from jaxdse.accelerate.lanes import primitive
from tests.reference import assert_trees_close, identity

SOURCE = Path(internals.__file__).read_text()
NAMES = dict(re.findall(r'(\w+) = _find\("(.+)"\)', SOURCE))
# The walk of unit variances, read as 1 twice. The last entry is d loglik / d y[1].
EXPECTED = [7 / 8, 7 / 8, -1 / 8]


def figures():
    """From a batch, from live steps, and a gradient."""
    model = dse.Model(lambda x, u: x, identity, [[1.0]], [[1.0]])
    problem = dse.ekf(), model, dse.Gaussian([0.0], [[1.0]])

    def batch(ys):
        out = dse.run_batch(*problem, ys, keep=("mean", "step_loglik"))
        return out.step_loglik[0, 1], out.mean[0, 1, 0]

    slopes, mean = jax.jit(jax.grad(batch, has_aux=True))(np.ones((400, 50, 1)))
    state = dse.init(*problem)
    for _ in range(2):
        state, _ = dse.step(*problem[:2], state, np.ones(1))
    return [float(x) for x in (mean, state.mean[0], slopes[0, 1, 0])]


@pytest.fixture
def afresh(monkeypatch):
    monkeypatch.setattr(internals, "_has_told", False)
    monkeypatch.setattr(primitive, "_primitive", functools.cache(primitive._primitive.__wrapped__))
    monkeypatch.setattr(primitive, "works", functools.cache(primitive.works.__wrapped__))


def test_this_jax_has_them_all():
    assert len(NAMES) == SOURCE.count('_find("') > 0
    assert not internals._missing
    assert primitive.works()


@pytest.mark.parametrize("name", NAMES)
def test_each_may_go(name, afresh, monkeypatch):
    def last(p, start):
        return loops.scan(lambda x, v: (p * x + v, None), start, np.ones(2))[0]

    monkeypatch.setattr(internals, name, None)
    monkeypatch.setattr(internals, "_missing", [NAMES[name]])
    with pytest.warns(dse.Notice, match=f"has no {NAMES[name]}.*more slowly") as notices:
        found = jax.jit(jax.vmap(jax.value_and_grad(last), (None, 0)))(3.0, np.arange(2.0))
    assert_trees_close(found, (np.array([4, 13]), np.array([1, 7])))
    assert len(notices) == 1


def test_a_table_of_rules_that_jax_no_longer_reads(afresh, monkeypatch):
    monkeypatch.setattr(internals, "primitive_batchers", {})
    with pytest.warns(dse.Notice, match="has changed how a primitive is defined") as notices:
        assert_trees_close(figures(), EXPECTED)
    assert len(notices) == 1


def test_the_class_of_tracers_is_found_without_its_name():
    assert internals._class_of_tracers() is jax.core.Tracer


def report():
    dse.configure(cores=2)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        print(json.dumps([figures(), [str(notice.message) for notice in notices]]))


HIDE = """
import importlib, sys, equinox
for name in sys.argv[1:]:
    module, attribute = name.split(":")
    delattr(importlib.import_module(module), attribute)
from tests.accelerate.test_internals import report
report()
"""


@pytest.mark.slow
def test_the_package_imports_and_filters_without_any_of_them():
    # JAX itself needs these two.
    hidden = set(NAMES.values()) - {"jax.core:ShapedArray", "jax._src.compilation_cache"}
    command = [sys.executable, "-c", HIDE, *hidden]
    root = Path(__file__).parents[2]
    found, notices = json.loads(subprocess.check_output(command, cwd=root, timeout=300))
    assert_trees_close(found, EXPECTED)
    assert len(notices) == 1
