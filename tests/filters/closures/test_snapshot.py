"""A model is what its functions computed when it was built."""

import copy
import dataclasses
import functools
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxdse as dse
from tests.reference import identity

ONE = np.ones((1, 1))
PRIOR = dse.Gaussian([1.0], ONE)
GAIN = 1.0


def reads_global(x, u):
    return GAIN * x


def set_global(value):
    global GAIN
    GAIN = value


def by_global():
    return reads_global, set_global


def by_helper():
    return lambda x, u: jax.vmap(reads_global, (0, None))(x, u), set_global


def by_equinox_module():
    class Scaled(eqx.Module):
        offset: jax.Array

        def __call__(self, x, u):
            return self.scaled(x) + self.offset

        def scaled(self, x):
            return GAIN * x

    return Scaled(jnp.zeros(1)), set_global


def by_partial_of_jax():
    return jax.tree_util.Partial(lambda zero, x, u: GAIN * x + zero, jnp.zeros(1)), set_global


def by_closure():
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return lambda x, u: gain * x, change


def by_method():
    class Plant:
        gain = 1.0

        def __init__(self):
            self.gain = 1.0

        @property
        def factor(self):
            return self.gain

        def f(self, x, u):
            return self.factor * x

    plant = Plant()
    return plant.f, functools.partial(setattr, plant, "gain")


def by_class_attribute():
    class Plant:
        gain = 1.0

        def __call__(self, x, u):
            return self.gain * x

    return Plant(), functools.partial(setattr, Plant, "gain")


def by_slots():
    @dataclasses.dataclass(slots=True)
    class Settings:
        gain: float = 1.0

    settings = Settings()
    return lambda x, u: settings.gain * x, functools.partial(setattr, settings, "gain")


def by_module():
    settings = types.ModuleType("settings")
    settings.gain = 1.0
    return lambda x, u: settings.gain * x, functools.partial(setattr, settings, "gain")


def by_nested_dict():
    settings = {"plant": [types.SimpleNamespace(gain=1.0)]}
    change = functools.partial(setattr, settings["plant"][0], "gain")
    return lambda x, u: settings["plant"][0].gain * x, change


def by_array_in_place():
    A = np.ones((1, 1))
    return functools.partial(lambda A, x, u: A @ x, A), A.fill


def by_default_argument():
    def f(x, u, settings={"gain": 1.0}):  # noqa: B006
        return settings["gain"] * x

    return f, lambda value: f.__defaults__[0].update(gain=value)


def by_table():
    table = pd.Series({"gain": 1.0})
    return lambda x, u: table["gain"] * x, functools.partial(table.__setitem__, "gain")


def by_body_of_a_scan():
    def body(x, _):
        return GAIN * x, None

    return lambda x, u: jax.lax.scan(body, x, length=1)[0], set_global


def by_overriding_a_default():
    class Settings:
        gain = 1.0

        def __matmul__(self, x):
            return self.gain * x

    settings = Settings()
    return lambda x, u: settings @ x, functools.partial(setattr, settings, "gain")


def by_dict_with_attributes_that_holds_itself():
    class Settings(dict):
        __getattr__ = dict.__getitem__

    settings = Settings(gain=1.0)
    settings["units"] = [{"system": settings} for _ in range(20)]
    return lambda x, u: settings.gain * x, functools.partial(settings.__setitem__, "gain")


def by_sparse_matrix():
    A = scipy.sparse.csr_array(ONE)
    return lambda x, u: A.toarray() @ x, A.data.fill


def by_labels():
    table = pd.Series({"a": 1.0, "b": 0.5})
    return lambda x, u: table["a"] * x, lambda _: setattr(table, "index", ["b", "a"])


def by_end_of_a_long_chain():
    last = first = types.SimpleNamespace(gain=1.0, next=None)
    for _ in range(2000):
        first = types.SimpleNamespace(next=first)

    def f(x, u):
        link = first
        while link.next is not None:
            link = link.next
        return link.gain * x

    return f, functools.partial(setattr, last, "gain")


@pytest.fixture(autouse=True)
def gain_of_one():
    set_global(1.0)


@pytest.fixture
def compilations():
    events = []

    def listener(event, duration, **_):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


def predicted(model, samples=1):
    return dse.run(dse.ekf(), model, PRIOR, np.full((samples, 1), np.nan)).mean[0, 0]


@pytest.mark.parametrize(
    "way", [make for name, make in list(globals().items()) if name[:3] == "by_"]
)
def test_each_model_keeps_the_values_that_it_was_built_with(way, compilations):
    f, change = way()
    first = dse.Model(f, identity, ONE, ONE)
    change(0.5)
    assert predicted(first) == 1  # though it had not been run before the change
    assert f(jnp.ones(1), None) == 0.5  # and the new value is back
    assert predicted(dse.Model(f, identity, ONE, ONE)) == 0.5
    assert compilations
    compilations.clear()
    assert predicted(dse.Model(f, identity, ONE, ONE)) == 0.5
    assert not compilations


def test_every_driver_and_every_function_of_a_model_sees_the_change():
    def noise(x, u):
        return GAIN * ONE

    def loss(out, truth):
        return GAIN * out.mean.sum()

    def found():
        problem = dse.ekf(), dse.Model(identity, reads_global, noise, noise), PRIOR
        live, _ = dse.step(*problem[:2], dse.init(*problem), np.zeros(1))
        fit = dse.tune(*problem, [0 * ONE], free="prior.mean", loss=loss, steps=0)
        means = dse.smooth(*problem, 0 * ONE).mean, dse.run_batch(*problem, [0 * ONE]).mean
        return [x.item() for x in (*means, live.mean, fit.losses / GAIN)]

    assert_allclose(found(), 1 / 3)
    set_global(0.5)
    assert_allclose(found(), 4 / 7)


def test_a_filter_sees_the_change_too():
    class Shifted(dse.Update):
        def __call__(self, frame, memory):
            return dse.Correction(dse.Gaussian(frame.predicted.mean + GAIN, frame.predicted.cov))

    model, first = dse.Model(identity, identity, ONE, ONE), dse.Filter(update=Shifted())
    set_global(0.5)
    filters = first, dse.Filter(update=Shifted())
    assert [dse.run(filter, model, PRIOR, ONE).mean for filter in filters] == [2, 1.5]


def test_an_attribute_that_nothing_reads_may_change_freely(compilations):
    class Experiment:
        def f(self, x, u):
            return x

        def run(self):
            self.model = dse.Model(self.f, identity, ONE, ONE)
            self.outcome = [predicted(self.model), object()]

    experiment = Experiment()
    experiment.run()
    compilations.clear()
    experiment.run()
    assert not compilations


def test_a_model_can_be_copied_and_stacked():
    model = dse.Model(reads_global, identity, ONE, ONE)
    assert predicted(pickle.loads(pickle.dumps(model))) == 1
    set_global(0.5)
    assert predicted(copy.deepcopy(model), samples=2) == 1
    f = by_equinox_module()[0]
    models = [
        dse.Model(dataclasses.replace(f, offset=jnp.full(1, k)), f, ONE, ONE) for k in (1.0, 2.0)
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    out = dse.run_batch(dse.ekf(), stacked, PRIOR, np.full((2, 1, 1), np.nan), per_seed="model")
    assert out.mean.ravel().tolist() == [1.5, 2.5]


def test_what_one_function_does_to_a_variable_hides_no_edit_from_another():
    def counting(x, u):
        global GAIN
        GAIN = 2.0
        return x

    predicted(dse.Model(counting, identity, ONE, ONE))
    for gain in (1.0, 2.0):
        set_global(gain)
        assert predicted(dse.Model(reads_global, identity, ONE, ONE)) == gain
