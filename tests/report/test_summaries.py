"""What a notebook shows of a result, and a result as a table."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import studies
from jaxdse.cli._console import show_table
from tests.reference import unit_model

Y = np.array([[1.0], [np.nan], [1.0]])


@pytest.mark.parametrize(
    "time",
    [jnp.arange(3.0), [0, 1, 2], pd.date_range("2024-01-01", periods=3, tz="UTC", name="utc")],
)
def test_a_result_becomes_a_table_with_the_users_time_and_names(time):
    table = dse.run(dse.ekf(), *unit_model(), Y).to_dataframe(time, ["level"])
    assert list(table) == ["level", "level_sd", "nis"]
    assert list(table.index) == list(time)
    assert table.index.name == getattr(time, "name", "time")
    assert_allclose(table.level, [2 / 3, 2 / 3, 10 / 11])
    assert_allclose(table.level_sd**2, [2 / 3, 5 / 3, 8 / 11])


def test_a_batch_has_an_outer_index_and_no_numbers_after_a_failure():
    with pytest.warns(dse.Notice):
        out = dse.run_batch(
            dse.ekf(), *unit_model(), [Y, np.nan_to_num(Y, nan=np.inf)], keep="mean"
        )
    table = out.to_dataframe()
    assert table.index.names == ["record", "sample"]
    assert_allclose(table.x0, [2 / 3, 2 / 3, 10 / 11, 2 / 3, np.nan, np.nan])
    assert "2 records of 3 samples" in out._repr_html_()
    assert "1 of 2 runs failed" in out._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [0, 1]}, "3 samples"),
        ({"states": ["a", "b"]}, "2 names"),
        ({"states": ["nis"]}, "Two columns"),
    ],
)
def test_wrong_labels_are_refused(arguments, message):
    with pytest.raises(dse.InputError, match=message):
        dse.run(dse.ekf(), *unit_model(), Y).to_dataframe(**arguments)


def test_a_result_shows_its_outcome():
    text = dse.run(dse.ekf(), *unit_model(), Y)._summary().as_text()
    for expected in ("3 samples", "succeeded", "Log-likelihood: -3.2186", "0.9091", "0.8528"):
        assert expected in text


def test_stored_fits_and_comparisons_show_themselves_and_names_stay_text(request):
    samples = request.config.rootpath / "tests" / "samples"
    fit = dse.Fit.load(next(samples.glob("tuned*.json")))
    assert all(name in fit._repr_html_() for name in [*fit.parameters, "Held-out loss"])
    comparison = studies.Comparison.load(next(samples.glob("results*.json")))
    entry = next(iter(comparison.filters.values()))
    shown = dataclasses.replace(comparison, filters={"<b>mine</b>": entry})._repr_html_()
    assert "&lt;b&gt;mine" in shown
    assert "±" in shown


def test_a_wide_table_is_printed_in_parts_that_fit(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    cells = {f"quantity {k}": [f"{k}.000 ± 0.001"] for k in range(12)}
    show_table(pd.DataFrame({"filter": ["ekf"]} | cells))
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 80
    assert all(cell in printed for (cell,) in cells.values())
    assert printed.count("ekf") == 3
