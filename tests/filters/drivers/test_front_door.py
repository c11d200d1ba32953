"""Whatever holds the user's numbers, every driver reads the same record."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxdse as dse
from tests.reference import central_differences, identity, unit_model

ONE = np.ones((1, 1))
GAP = np.array([[1.0], [np.nan], [1.0]])
MASKED = np.ma.masked_equal([[1.0], [-999.0], [1.0]], -999)
RECORDS = {
    "masked": MASKED,
    "masked integers": MASKED.astype(int),
    "masked rows": list(MASKED),
    "the masked constant": [[1], [np.ma.masked], [1]],
    "None": [[1], [None], [1]],
    "pd.NA in a list": [[1], [pd.NA], [1]],
    "nullable floats": pd.DataFrame({"v": [1, pd.NA, 1]}, dtype="Float64"),
    "nullable integers": pd.DataFrame({"v": [1, pd.NA, 1]}, dtype="Int64"),
    "objects": pd.DataFrame({"v": [1.0, pd.NA, 1]}, dtype=object),
}


def stepped(filter, model, prior, ys, us=None):
    state = dse.init(filter, model, prior, None if us is None else us[0])
    for k, y in enumerate(ys):
        state, _ = dse.step(filter, model, state, y, None if us is None else us[k])
    return state


@pytest.mark.parametrize("y", RECORDS.values(), ids=RECORDS)
def test_a_mask_or_na_is_a_missing_value_in_every_driver(y):
    problem = dse.ekf(), *unit_model()
    filtered = [2 / 3, 2 / 3, 10 / 11]
    assert_allclose(dse.run(*problem, y).mean[:, 0], filtered)
    assert_allclose(dse.run_batch(*problem, [y, y]).mean[1, :, 0], filtered)
    assert_allclose(dse.smooth(*problem, y).mean[:, 0], [8 / 11, 9 / 11, 10 / 11])
    rows = [row for _, row in y.iterrows()] if isinstance(y, pd.DataFrame) else y
    assert_allclose(stepped(*problem, rows).mean, 10 / 11)


def test_tuning_reads_masks_in_the_samples_and_tables_in_the_truth():
    def tuned(y, truth):
        options = {"free": "R", "loss": "error", "steps": 2, "progress": False}
        return dse.tune(dse.ekf(), *unit_model(), [y, y], truth=[truth, truth], **options).losses

    truth = np.full((3, 1), 0.5)
    assert_allclose(tuned(MASKED, pd.DataFrame(truth)), tuned(GAP, truth))


def pushed(x, u):
    return x + u[0]


def test_pandas_holds_inputs_priors_and_noises():
    table = pd.DataFrame({"push": [1, 2], "other": [0.5, 0.5]}).convert_dtypes()
    one = pd.DataFrame(ONE, dtype="Float64")
    prior = dse.Gaussian(pd.Series([0]), one)
    model = dse.Model(pushed, identity, one, dse.Diagonal(pd.Series([1], dtype="Int64")))
    y = np.full((2, 1), np.nan)
    assert_allclose(dse.run(dse.ekf(), model, prior, y, table).mean[:, 0], [1, 3])
    rows = [row for _, row in table.iterrows()]
    assert_allclose(stepped(dse.ekf(), model, prior, y, rows).mean, 3)


def test_a_masked_input_is_not_read_as_a_number():
    model, y = dse.Model(pushed, identity, ONE, ONE), np.ones((3, 1))
    with pytest.warns(dse.Notice, match="NaN in u"):
        out = dse.run(dse.ekf(), model, unit_model()[1], y, MASKED.astype(int))
    assert out.status.step == 1
    assert stepped(dse.ekf(), model, unit_model()[1], y, list(MASKED)).status.step == 1


def test_a_model_keeps_its_own_copy_of_an_array():
    R = np.ones((64, 1, 1))
    model = dse.Model(identity, identity, ONE, R)
    R[:] = 5
    assert (model.R == 1).all()


def as_phasor(x, u):
    return (x[0] + 1j * x[1])[None]


COMPLEX = {
    "y": lambda run: run(dse.Model(identity, lambda x, u: x[:1], np.eye(2), ONE), [[1 + 2j]]),
    "result of h": lambda run: run(dse.Model(identity, as_phasor, np.eye(2), ONE), ONE),
    "result of f": lambda run: run(dse.Model(lambda x, u: 1j * x, pushed, np.eye(2), ONE), ONE),
    "result of R": lambda run: run(
        dse.Model(identity, lambda x, u: x[:1], np.eye(2), lambda x, u: 1j * ONE), ONE
    ),
    "prior's mean": lambda run: dse.Gaussian([1j], ONE),
    "Q": lambda run: dse.Model(identity, identity, jnp.array([[1j]]), ONE),
    "Diagonal": lambda run: dse.Diagonal([1j]),
}


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.parametrize(
    "driver",
    [
        dse.run,
        dse.smooth,
        stepped,
        lambda *problem: dse.run_batch(*problem[:3], [problem[3]]),
        lambda *problem: dse.tune(*problem[:3], [problem[3]], free="Q"),
    ],
)
def test_complex_values_are_refused_by_name(name, driver):
    prior = dse.Gaussian(np.zeros(2), np.eye(2))
    with pytest.raises(dse.InputError, match=f"{name} is complex.*real and imaginary parts"):
        COMPLEX[name](lambda model, y: driver(dse.ekf(), model, prior, y))


def test_an_input_may_be_a_phasor():
    model = dse.Model(lambda x, u: x + u.imag, identity, ONE, ONE)
    assert dse.run(dse.ekf(), model, unit_model()[1], [[np.nan]], np.array([2j])).mean == 2


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[1.0], [1.0, 2.0]], "different lengths"),
        ([["high"]], "'high', which is not a number"),
        (pd.DataFrame({"time": pd.to_datetime(["2024-01-01"])}), "dates"),
    ],
)
def test_what_is_no_number_is_refused(y, message):
    with pytest.raises(dse.InputError, match=message):
        dse.run(dse.ekf(), *unit_model(), y)


def filled_in_place(x, u):
    result = np.zeros(1)
    result[0] = x[0]
    return result


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: np.sin(x),
        lambda x, u: x if x[0] > 0 else -x,
        lambda x, u: np.array([x[0]]),
        filled_in_place,
    ],
)
@pytest.mark.parametrize("driver", [dse.run, stepped])
def test_numpy_in_a_model_is_refused_with_the_remedy(f, driver):
    with pytest.raises(dse.InputError, match=r"f needs the numbers.*jax\.numpy"):
        driver(dse.ekf(), dse.Model(f, identity, ONE, ONE), unit_model()[1], ONE)


@pytest.mark.slow
def test_what_was_made_before_configure_is_converted():
    script = """
import jaxdse as dse
same = lambda x, u: x
problem = dse.huber(9.0), dse.Model(same, same, [[1]], [[1]]), dse.Gaussian([0], [[1]])
dse.configure()
live, _ = dse.step(*problem[:2], dse.init(*problem), [1.0])
for mean in (dse.smooth(*problem, [[1]]).mean, dse.run_batch(*problem, [[[1]]]).mean, live.mean):
    print(mean.item())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert_allclose([float(line) for line in done.stdout.split()], [2 / 3] * 3, rtol=1e-14)


class Summing(dse.Update):
    def init(self, prior, channels):
        return {"count": 0, "sum": 0, "last sum": 0}

    def __call__(self, frame, memory):
        total = memory["sum"] + frame.measurement.innovation
        memory = {"count": memory["count"] + 1, "sum": total, "last sum": memory["sum"]}
        return dse.Correction(dse.kalman(frame.predicted, frame.measurement), memory, memory)


def test_a_memory_may_start_as_a_python_number():
    problem = dse.Filter(update=Summing()), *unit_model()
    seen = dse.run(*problem, np.ones((2, 1)), keep="diagnostics").diagnostics
    assert_allclose(seen["sum"], [[1], [4 / 3]])
    assert_allclose(seen["last sum"], [[0], [1]])
    assert seen["count"].tolist() == [1, 2]
    assert_allclose(stepped(*problem, np.ones((2, 1))).memory["update"]["sum"], [4 / 3])


def test_a_memory_that_changes_shape_is_refused():
    class Forgetful(Summing):
        def init(self, prior, channels):
            return {"count": 0, "sum": jnp.zeros(()), "last sum": 0}

    with pytest.raises(dse.InputError, match="The update's memory goes from"):
        dse.run(dse.Filter(update=Forgetful()), *unit_model(), ONE)


def scaled_by_input(a, x, u):
    return a * u * x


@pytest.mark.parametrize("make", [dse.ekf, dse.ckf])
def test_a_lost_frame_may_lose_its_input_too(make):
    def loglik(a, Q):
        model = dse.Model(identity, Partial(scaled_by_input, a), Q * ONE, ONE)
        return dse.run(make(), model, unit_model()[1], GAP, GAP).loglik

    value, slopes = jax.value_and_grad(loglik, (0, 1))(1.0, 1.0)
    assert_allclose([value, *slopes], [-3.2186, -0.992, -0.380], atol=5e-4)


def test_one_channel_may_be_lost_with_its_input_noise_and_fading_factor():
    def h(a, x, u):  # its second channel has its own use for a NaN
        return a * x * jnp.array([u["gain"][0], jnp.where(jnp.isnan(u["gain"][1]), 3, 2)])

    @jax.jit
    def loglik(a, lost):
        y = jnp.array([[1, 1], [np.nan, 1], [1, 1]])
        gain, fading = (jnp.ones((3, 2)).at[1, 0].set(lost) for _ in range(2))
        u = {"gain": gain.at[2, 1].set(np.nan), "fading": fading}
        model = dse.Model(identity, Partial(h, a), ONE, lambda x, u: jnp.diag(a + u["fading"]))
        filter = dse.rftekf_repaired(moments=dse.parts.Cubature())
        return dse.run(filter, model, unit_model()[1], y, u).loglik

    value, slope = jax.value_and_grad(loglik)(1.0, np.nan)
    assert_allclose(value, loglik(1.0, 7.0))
    assert_allclose(slope, central_differences(lambda a: loglik(a, 7.0), 1.0), rtol=1e-6)


def test_a_lost_input_still_fails_a_channel_that_was_read():
    model = dse.Model(identity, Partial(scaled_by_input, 1.0), ONE, ONE)
    with pytest.warns(dse.Notice, match="u holds no NaN"):
        dse.run(dse.ekf(), model, unit_model()[1], np.ones((3, 1)), GAP)


def test_a_series_is_one_channel_and_a_list_of_numbers_one_input():
    model = dse.Model(lambda x, u: x + u["push"][1], identity, ONE, ONE)
    u = {"push": [[0, 1.0], [0, 2.0]]}
    out = dse.run(dse.ekf(), model, unit_model()[1], pd.Series([pd.NA, pd.NA]), u)
    assert_allclose(out.mean[:, 0], [1, 3])
