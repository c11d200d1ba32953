"""Validating and calibrating plants, beside plain least squares on the playback.

Writes the tables and the figure of docs/results/plant.md. No noise level or instant is given. The
seeds here were not among those on which the method's thresholds were chosen, which are below 100.
`--data DIR` is the folder of other people's records.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import Experiment
from scipy.optimize import least_squares

sys.path.insert(0, str(Path(__file__).parents[1]))

from experiments.peers import andes_runs, plants
from experiments.peers.comparison import quietly_loaded
from jaxdse.estimate import calibrate_plant, validate
from jaxdse.estimate.plant.coordinates import Coordinates
from jaxdse.estimate.plant.inquiry import events_of
from jaxdse.estimate.plant.trial import Trial
from jaxdse.grid import Fault, LoadStep, Trip
from jaxdse.report.style import COLOURS, legend, panels
from tests import plant_records as records

FIRST_SEED = 100
KUNDUR_FREE = "H", "Xd1", "Td01", "exciter.KA", "governor.R", "governor.T3"
MULTIGEN_FREE = "H", "Xd1", "Td01", "exciter.K", "governor.R", "governor.T2"
INVERTER_FREE = "electrical.Kqv", "plant.Kp", "plant.Ki", "plant.Kpg", "plant.Kig", "plant.Dup"


def clean_kundur(data, names=records.KUNDUR_EVENTS):
    return [records.kundur_record(data, f"{name}_clean_60") for name in names]


def drawn(clean, seed, through=records.noisy):
    return [through(record, 10 * seed + k) for k, record in enumerate(clean)]


def wrong(plant, names, seed):
    """Each 30 % high or low at random, or high where low would be impossible."""
    for name, sign in zip(names, np.random.default_rng(seed).choice([-1, 1], 99), strict=False):
        changed = records.scaled(plant, {name: 1 + 0.3 * sign})
        if name == "Xd2":
            changed = changed.replace({"Xq2": changed.source.Xd2})
        plant = (
            changed
            if records.is_possible(changed)
            else records.scaled(plant, {name: 1 - 0.3 * sign})
        )
    return plant


def plain_least_squares(events, plant, free):
    """The usual way: the parameters with which playback comes nearest to the measured current."""
    trial = Trial.of(Coordinates(plant, free), events_of(events, plant, None))
    chosen = trial.coordinates.indices(free)

    def errors(moved):
        z = trial.origin
        z[chosen] = moved
        misses = [trial.replayed(e.frames, z).readings - e.frames.y for e in trial.events]
        return np.nan_to_num(np.concatenate(misses).ravel())

    found = least_squares(errors, np.zeros(len(free)), bounds=(-2, 2), ftol=1e-4, max_nfev=20)
    values = np.array([plant.values()[name] for name in free]) * np.exp(found.x)
    sd = np.sqrt(np.diag(np.linalg.pinv(found.jac.T @ found.jac)) * np.mean(found.fun**2))
    return values, sd * values


def fits(label, true, free, seeds, events_for, kept_back=(), baseline=True):
    """A row for each draw, method and parameter, and one for each record that was kept back."""
    rows, confirmations = [], []
    right = np.array([true.values()[name] for name in free])
    for seed in seeds:
        start, events, spare = (
            wrong(true, free, seed),
            events_for(seed),
            drawn(kept_back, 1000 + seed),
        )
        found = calibrate_plant(events, start, free, confirm=spare, progress=False)
        entries = found.parameters.values()
        ours = [x.fitted for x in entries], [x.sd or np.nan for x in entries]
        methods = {"jaxdse": (*ours, [x.identifiable for x in entries])}
        if baseline:
            methods["least squares"] = *plain_least_squares(events, start, free), [True] * len(free)
        for method, (values, sd, determined) in methods.items():
            columns = {"records": label, "method": method, "seed": seed, "parameter": free}
            columns |= {"error": 100 * (values / right - 1), "sd": 100 * (sd / right)}
            rows.append(pd.DataFrame(columns | {"determined": determined}))
        if spare:
            with_true = validate(spare, true, progress=False).records[0]
            models = {"start": found.before[-1], "fitted": found.after[-1], "true": with_true}
            confirmations += [
                (name, x.p_rmse, x.q_rmse, x.mean_square) for name, x in models.items()
            ]
    headings = ["parameters", "P error [MW]", "Q error [Mvar]", "mean square"]
    return pd.concat(rows), pd.DataFrame(confirmations, columns=headings)


def summary(errors):
    def row(own):
        return pd.Series(
            {
                "mean error [%]": own.error.mean(),
                "worst error [%]": own.error.abs().max(),
                "standard error [%]": own.sd.mean(),
                "within two [%]": 100 * (own.error.abs() < 2 * own.sd).mean(),
                "determined [%]": 100 * own.determined.mean(),
            }
        )

    keys = ["records", "method", "parameter"]
    return errors.groupby(keys, sort=False).apply(row, include_groups=False).reset_index()


def errors_figure(errors):
    plants = dict(list(errors.groupby("records", sort=False)))
    with panels(1, len(plants), size=(5.0, 3.0)) as (figure, axes):
        for axis, (label, own) in zip(np.ravel(axes), plants.items(), strict=True):
            names = list(own.parameter.unique())
            for k, (method, rows) in enumerate(own.groupby("method")):
                places = rows.parameter.map(names.index) + 0.3 * k - 0.15
                axis.plot(places, rows.error, ".", color=COLOURS[k], alpha=0.6, label=method)
            axis.axhline(0, color="grey", linewidth=0.6)
            axis.set_xticks(range(len(names)), [name.rpartition(".")[2] for name in names])
            axis.set(title=label, ylabel="error [%]")
        legend(figure)
    return figure


def playback(experiment, seeds):
    rows = []
    for name in (*records.KUNDUR_EVENTS, "confirm"):
        row = {"record": name}
        for kind, suffix in {"clean": "_clean_60", "noisy": ""}.items():
            record = records.kundur_record(experiment.data, name + suffix)
            (fit,) = validate(record, records.kundur(), progress=False).records
            row |= {f"P, {kind} [%]": fit.p_rmse / 9, f"Q, {kind} [%]": fit.q_rmse / 9}
        rows.append(row)
    experiment.table("playback", pd.DataFrame(rows))


def calibration(experiment, seeds):
    clean, spare = clean_kundur(experiment.data), clean_kundur(experiment.data, ["confirm"])
    errors, confirmed = fits(
        "Kundur", records.kundur(), KUNDUR_FREE, seeds, lambda s: drawn(clean, s), spare
    )
    if not experiment.quick:
        unit, runs = plants.multigen(experiment.data)
        more, _ = fits("MultiGen", unit, MULTIGEN_FREE, seeds, lambda s: drawn(runs, s))
        errors = pd.concat([errors, more])
    experiment.table("calibration", summary(errors))
    experiment.table("kept_back", confirmed.groupby("parameters", sort=False).mean().reset_index())
    experiment.figure("plant_errors", errors_figure(errors))


def verdicts(experiment, seeds):
    true, clean, rows = records.kundur(), clean_kundur(experiment.data), []
    for seed in seeds:
        right = validate(drawn(clean, seed), true, progress=False)
        # Visible means that an error of 30 % is six standard errors, if all else is right.
        generator = np.random.default_rng(seed)
        names = generator.choice(right.determined, generator.integers(2, 4), replace=False).tolist()
        found = validate(drawn(clean, seed), wrong(true, names, seed), progress=False)
        rows.append(
            {
                "seed": seed,
                "right model passes": right.fits,
                "made wrong": " ".join(sorted(names)),
                "fails": not found.fits,
                "candidates": " ".join(sorted(found.candidates)),
                "exact": set(found.candidates) == set(names),
                "among rivals": set(names) in map(set, found.rivals),
            }
        )
    experiment.table("verdicts", pd.DataFrame(rows))


def inverter(experiment, seeds):
    plant, clean = plants.inverter()
    errors, _ = fits(
        "inverter", plant, INVERTER_FREE, seeds[:5], lambda s: drawn(clean, s), (), False
    )
    experiment.table("inverter", summary(errors).drop(columns=["records", "method"]))


def field(experiment, seeds):
    """Kundur's events again, from our simulator at the rate at which a PMU samples."""
    folder = andes_runs.andes_cases() / "kundur"
    case = quietly_loaded(folder / "kundur.raw", folder / "kundur_full.dyr", convention="andes")
    events = (
        [Fault(6, 1.005, 1.088, 0.02)],
        [Trip(5, 6, 1.011, circuit="1")],
        [LoadStep(7, -250, 1.022)],
    )
    true, clean = records.simulated(case, 1, events, records.PMU_SAMPLES, duration=15)
    tables = []
    for label, through in records.FIELD_FAULTS.items():
        chosen = seeds[:10]
        passes = [validate(drawn(clean, s, through), true, progress=False).fits for s in chosen]
        errors, _ = fits(
            label, true, KUNDUR_FREE, chosen, lambda s, t=through: drawn(clean, s, t), (), False
        )
        worst = errors.error.abs().groupby(errors.parameter).max()
        row = {"records": label, "draws": len(chosen), "right model passes": sum(passes)}
        row |= {
            "H [%]": worst.pop("H"),
            "droop [%]": worst.pop("governor.R"),
            "others [%]": worst.max(),
        }
        tables.append(row | {"within two [%]": 100 * (errors.error.abs() < 2 * errors.sd).mean()})
    experiment.table("field", pd.DataFrame(tables))


PARTS = {part.__name__: part for part in (playback, calibration, verdicts, inverter, field)}


def main():
    experiment = Experiment("plant", __doc__, tuple(PARTS), seeds=True, data=True)
    seeds = range(FIRST_SEED, FIRST_SEED + (experiment.seeds or (1 if experiment.quick else 20)))
    for name in ["calibration"] if experiment.quick else experiment.parts:
        PARTS[name](experiment, seeds)


if __name__ == "__main__":
    main()
