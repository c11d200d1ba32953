"""Networks train by name, on batches and windows, and their weights go only where they fit."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdse as dse
from jaxdse.tuning import minimise
from jaxdse.tuning.space import Space, usual_free
from jaxdse.tuning.windows import Windows
from tests.reference import identity, unit_model

PRIOR = unit_model()[1]


def mlp(width=6, activation=jnp.tanh, depth=1):
    return eqx.nn.MLP(1, 1, width, depth, activation, key=jax.random.key(0))


class Through(eqx.Module):
    net: eqx.Module
    dt: float = 1.0

    def __call__(self, x, u):
        return self.dt * self.net(x)


class Variance(Through):
    def __call__(self, x, u):
        return jnp.exp(self.net(x))[None]


class Weighted(dse.Update):
    net: eqx.Module = dse.parameter(None)
    floor: jax.Array = dse.parameter(0.1)

    def __call__(self, frame, memory):
        weights = self.floor + jax.nn.sigmoid(self.net(frame.measurement.innovation**2))
        return dse.Correction(dse.kalman(frame.predicted, frame.measurement.reweighted(weights)))


class Bare(eqx.Module):
    matrix: jax.Array


def model_with(net):
    return dse.Model(Through(net), identity, [[0.25]], [[0.01]])


def true_f(x):
    return 1.5 * np.sin(x)


def records(count, samples, seed=0):
    random, states = np.random.default_rng(seed), np.zeros((count, samples + 1, 1))
    for k in range(samples):
        states[:, k + 1] = random.normal(true_f(states[:, k]), 0.5)
    return random.normal(states[:, 1:], 0.1)


def free_names(tree, free):
    return [leaf.name for leaf in Space(tree, free).free]


@pytest.mark.parametrize("name", ["net", "f.net", "model.net", "net.*"])
def test_a_modules_name_frees_its_arrays(name):
    names = free_names({"model": model_with(mlp())}, [name])
    assert names == [f"net.layers.{k}.{kind}" for k in (0, 1) for kind in ("weight", "bias")]


def test_a_bare_number_stays_and_a_declared_one_keeps_its_range():
    assert "f.dt" not in free_names({"model": model_with(mlp())}, "f")
    space = Space({"filter": dse.Filter(update=Weighted(mlp()))}, "update")
    assert space.parameters(np.full(space.size, -50.0))["update.floor"] > 0
    assert space.is_weight.sum() == space.size - 1


def test_two_networks_of_one_name_must_be_told_apart():
    tree = {"model": dse.Model(Through(mlp()), identity, Variance(mlp()), [[1.0]])}
    with pytest.raises(dse.InputError, match=r"model\.f\.net, model\.Q\.net"):
        Space(tree, "net")
    assert list(usual_free(tree)) == ["f.net", "Q.net"]
    assert free_names(tree, "Q")[0] == "Q.net.layers.0.weight"


@pytest.mark.parametrize("net", [mlp(), Bare(jnp.eye(2))], ids=["layers", "bare"])
def test_a_filters_own_network_is_free_by_default(net):
    assert list(usual_free({"filter": dse.Filter(update=Weighted(net))})) == ["floor", "net"]


def test_a_network_that_f_closes_over_is_explained():
    net = mlp()
    model = dse.Model(lambda x, u: net(x), identity, [[1.0]], [[1.0]])
    with pytest.raises(dse.InputError, match="closes over"):
        dse.tune(dse.ekf(), model, PRIOR, records(2, 5), free="net")


@pytest.fixture(scope="module")
def trained():
    """One long record, and no option."""
    return dse.tune(dse.ekf(), model_with(mlp()), PRIOR, records(1, 6000))


def test_the_defaults_learn_a_transition_from_one_long_record(trained):
    x = np.linspace(-2, 2, 9)[:, None]
    assert_allclose(jax.vmap(trained.model.f.net)(x), true_f(x), atol=0.1)
    assert (trained.settings["window"], trained.settings["batch_size"]) == (250, 32)
    assert "19 weights" in trained._summary().as_text()


def test_weights_come_back_from_a_file_of_plain_numbers(trained, tmp_path):
    trained.save(tmp_path / "net.json")
    assert json.loads((tmp_path / "net.json").read_text())["format"] == 1
    fresh = model_with(mlp(activation=lambda x: jnp.tanh(x)))
    loaded = dse.Fit.load(tmp_path / "net.json").apply(dse.ekf(), fresh)[1]
    assert_array_equal(loaded.f(jnp.ones(1), None), trained.model.f(jnp.ones(1), None))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (mlp(width=7), r"layers.0.weight was array \(6, 1\)"),
        (mlp(depth=2), "layers.1.weight"),
        (mlp(activation=jax.nn.relu), "activation was a function"),
        (mlp(activation=jax.nn.soft_sign), "activation was a function"),
        (eqx.nn.Sequential(mlp().layers), "was a MLP"),
    ],
)
def test_another_architecture_is_refused(trained, tmp_path, other, message):
    trained.save(tmp_path / "net.json")
    with pytest.raises(dse.InputError, match=f"another architecture.*{message}"):
        dse.Fit.load(tmp_path / "net.json").apply(dse.ekf(), model_with(other))


def test_a_network_as_Q_learns_where_the_state_is_restless():
    random, states = np.random.default_rng(0), np.zeros((64, 101, 1))
    for k in range(100):
        states[:, k + 1] = random.normal(0.5 * states[:, k], np.exp(np.tanh(states[:, k]) / 2))
    model = dse.Model(lambda x, u: 0.5 * x, identity, Variance(mlp()), [[1e-4]])
    fit = dse.tune(dse.ekf(), model, PRIOR, states[:, 1:], free=["Q"], steps=300)
    x = np.array([[-1.5], [0.0], [1.5]])
    assert_allclose(jax.vmap(fit.model.Q.net)(x), np.tanh(x), atol=0.15)


def few_records(**options):
    return dse.tune(dse.ekf(), model_with(mlp()), PRIOR, records(8, 4), held_out=0, **options)


def test_training_stops_when_the_validation_records_get_worse():
    ys = records(8, 4)
    ys[-1, :, 0] = [1.5, -1.5, 1.5, -1.5]  # which validates, and contradicts the others
    fit = dse.tune(dse.ekf(), model_with(mlp()), PRIOR, ys, held_out=0, steps=200)
    assert "validation loss was least" in fit.reason
    assert len(fit.losses) < 100


def test_a_training_that_gains_nothing_says_so():
    fit = few_records(steps=3, learning_rate=100)
    assert "no step beat the starting weights" in fit.reason
    assert_array_equal(fit.model.f.net.layers[0].weight, mlp().layers[0].weight)


def interrupt_at(step, monkeypatch):
    ordinary = minimise._Stepper.step

    def stepping(self, descent):
        if descent.steps == step:
            raise KeyboardInterrupt
        return ordinary(self, descent)

    monkeypatch.setattr(minimise._Stepper, "step", stepping)


@pytest.mark.parametrize(
    "choice",
    [{"batch_size": 3}, {"optimizer": "lbfgs"}, {"optimizer": optax.noisy_sgd(0.01, key=0)}],
    ids=["adam", "lbfgs", "noisy"],
)
def test_an_interrupted_training_ends_where_a_whole_one_does(choice, tmp_path, monkeypatch):
    options = choice | {"steps": 40, "checkpoint": tmp_path / "kept.json"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(7, patch)
        few_records(**options)
    with pytest.warns(dse.Notice, match="from step 7"):
        resumed = few_records(**options)
    whole = few_records(**options | {"checkpoint": None})
    assert_array_equal(resumed.losses, whole.losses)
    jax.tree.map(assert_array_equal, resumed.parameters, whole.parameters)


def test_another_tunings_checkpoint_is_refused_and_kept(tmp_path):
    path, options = tmp_path / "kept.json", {"batch_size": 3, "steps": 40}
    few_records(**options, checkpoint=path)
    content = path.read_text()
    with pytest.raises(dse.InputError, match="other data or options"):
        few_records(**options, learning_rate=0.5, checkpoint=path)
    with pytest.raises(dse.InputError, match="other data or options"):
        ys = np.concatenate([records(7, 4, seed=1), records(8, 4)[7:]])  # with the same validation
        dse.tune(dse.ekf(), model_with(mlp()), PRIOR, ys, held_out=0, **options, checkpoint=path)
    assert path.read_text() == content
    path.write_text(json.dumps(json.loads(content) | {"descent": [1, 2]}))
    with pytest.raises(dse.InputError, match="damaged"):
        few_records(**options, checkpoint=path)


@pytest.mark.parametrize(("samples", "length"), [(10, 5), (11, 5), (6, 5), (7, 1)])
def test_windows_cover_every_sample(samples, length):
    cut = Windows.over(samples, length).cut(np.arange(2 * samples).reshape(2, samples))
    assert cut.shape[1] == length
    assert set(cut.ravel()) == set(range(2 * samples))


def test_a_linear_filters_windows_have_the_likelihood_of_the_whole():
    """Each must then start from the right belief, with the right inputs."""
    ys, u = records(3, 12), np.linspace(0, 3, 12)[:, None]
    model = dse.Model(lambda x, u: 0.9 * x + u, identity, [[1.0]], [[0.5]])
    losses = [
        dse.tune(dse.ekf(), model, PRIOR, ys, u, free="Q", steps=0, window=window).losses[0]
        for window in (4, None)
    ]
    assert_allclose(*losses, rtol=1e-12)
    varying = dataclasses.replace(model, R=np.ones((12, 1, 1)))
    with pytest.raises(dse.InputError, match="given for each step"):
        dse.tune(dse.ekf(), varying, PRIOR, ys, u, free="Q", window=4)
    with pytest.raises(dse.InputError, match="the prior is tuned"):
        dse.tune(dse.ekf(), model, PRIOR, ys, u, free="mean", window=4)


class Layered(Weighted):
    net: list


def layered(*activations):
    layers = [x for f in activations for x in (eqx.nn.Linear(1, 1, key=jax.random.key(0)), f)]
    return {"filter": dse.Filter(update=Layered(layers))}


def untrained_fit(tree):
    space = Space(tree, usual_free(tree))
    return minimise.Outcome(
        np.ones(space.size), np.zeros((1, 1 + len(space.scalars(np.ones(space.size))))), ""
    ).fit([space])


def test_a_list_of_layers_is_one_network():
    fit = untrained_fit(layered(jnp.tanh))
    assert list(fit.architectures) == ["net"]
    assert fit.apply(**layered(jnp.tanh))[0].update.net[0].bias == fit.parameters["net.0.bias"]
    for other in (layered(jax.nn.relu), layered(jnp.tanh, jnp.tanh)):
        with pytest.raises(dse.InputError, match="another architecture"):
            fit.apply(**other)


def test_weights_find_their_network_beside_another_of_its_name():
    fit = untrained_fit({"model": model_with(mlp())})
    filter, model, _ = fit.apply(dse.Filter(update=Weighted(mlp(3))), model_with(mlp()))
    assert_array_equal(model.f.net.layers[0].bias, fit.parameters["net.layers.0.bias"])
    assert_array_equal(filter.update.net.layers[0].bias, mlp(3).layers[0].bias)


@pytest.mark.parametrize(
    "damage", [{}, {"net.layers.0.bias": np.array(1.0)}], ids=["absent", "flat"]
)
def test_damaged_weights_are_refused(damage):
    fit = untrained_fit({"model": model_with(mlp())})
    del fit.parameters["net.layers.0.bias"]
    fit.parameters.update(damage)
    with pytest.raises(dse.InputError, match="damaged"):
        fit.apply(dse.ekf(), model_with(mlp()))


def test_a_parts_table_of_constants_is_no_network():
    class WithTable(Weighted):
        net: Bare

    assert list(usual_free({"filter": dse.Filter(update=WithTable(Bare(jnp.eye(2))))})) == ["floor"]


def test_the_stored_sample_of_format_2_still_fits_its_network():
    fit = dse.Fit.load(Path(__file__).parents[1] / "samples/tuned_format_2.json")
    filter, model, _ = fit.apply(dse.Filter(update=Weighted(mlp(2))), unit_model(2.0)[0])
    assert_allclose(filter.update.net.layers[1].bias, 0.542191, atol=1e-6)
    assert_allclose(model.R, 2 * 1.106168, atol=1e-5)
    assert len(fit.changes) == 4
