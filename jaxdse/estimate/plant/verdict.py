"""How well the plant does on each record: the errors of playback, and the filter's verdict."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdse.estimate.plant.events import Event
from jaxdse.estimate.plant.fitting import Fit
from jaxdse.estimate.plant.trial import Z

Pairs = Float[np.ndarray, "frames 2"]
# The noise is measured in the record itself, to about a tenth of its variance.
MOST_MEAN_SQUARE = 1.4
_BURST, _MOST_IN_A_BURST = 15, 3.5  # frames, and their mean square
_RUN, _MOST_BIAS = 30, 5.0  # frames, and their sum in its own deviations


@dataclasses.dataclass(frozen=True)
class RecordFit:
    """A plant on one record.

    Attributes:
        name: The record's.
        p_rmse: The RMS error of playback, in MW. `q_rmse` is in Mvar.
        mean_square: Of the filter's whitened innovations. It is near 1 for a right model.
        objection: Why those innovations are not noise, or None if they are.
        switchings: The times of the frames that were found to hold one.
        noise: The deviations that were found, of `v`, `angle`, `active` and `reactive` current.
        account: How the file was read, a line at a time.
        time: Of the frames that were used.
        measured: P and Q in each of them, and `played` those of playback.
        whitened: The innovations, which are NaN in a gap.
    """

    name: str
    p_rmse: float
    q_rmse: float
    mean_square: float
    objection: str | None
    switchings: tuple[float, ...]
    noise: dict[str, float]
    account: tuple[str, ...] = dataclasses.field(repr=False)
    time: Float[np.ndarray, " frames"] = dataclasses.field(repr=False)
    measured: Pairs = dataclasses.field(repr=False)
    played: Pairs = dataclasses.field(repr=False)
    whitened: Pairs = dataclasses.field(repr=False)

    def summary(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}


def record_fits(fit: Fit, played_at: Z) -> tuple[RecordFit, ...]:
    """The innovations are the fit's, and the playback is that of the coordinates `played_at`."""
    events = zip(fit.trial.events, fit.evaluation.whitened, strict=True)
    return tuple(_record_fit(fit, played_at, event, whitened) for event, whitened in events)


def _record_fit(fit: Fit, z: Z, event: Event, whitened: Pairs) -> RecordFit:
    y, mva = event.frames.y, float(fit.trial.coordinates.plant.source.mva)
    to_power = mva * np.asarray(event.frames.played.voltage)[:, :1]
    measured, played = to_power * y, to_power * fit.trial.replayed(event.frames, z).readings
    is_read = np.isfinite(y).all(axis=1)
    p_rmse, q_rmse = np.sqrt(np.mean((played - measured)[is_read] ** 2, axis=0)).tolist()
    return RecordFit(
        name=event.name,
        p_rmse=p_rmse,
        q_rmse=q_rmse,
        mean_square=float(np.mean(whitened[is_read] ** 2)),
        objection=objection(event.time[is_read], whitened[is_read]),
        switchings=event.switchings,
        noise={k: x for k, x in event.noise._asdict().items() if not isinstance(x, bool)},
        account=event.account,
        time=event.time,
        measured=measured,
        played=played,
        whitened=np.where(np.isfinite(y), whitened, np.nan),
    )


def objection(time: Float[np.ndarray, " frames"], whitened: Pairs) -> str | None:
    """Whether the innovations are too large overall, too large for a moment, or to one side."""
    mean_square = np.mean(whitened**2)
    if not mean_square <= MOST_MEAN_SQUARE + 2 / np.sqrt(len(time)):
        return f"the innovations have {mean_square:.3g} times the variance of the noise"
    frames = pd.DataFrame(whitened, index=time)
    bursts = (frames**2).mean(axis=1).rolling(_BURST, center=True).mean()
    if bursts.max() > _MOST_IN_A_BURST:
        return f"the innovations are too large around {bursts.idxmax():.6g} s"
    biases = frames.rolling(_RUN, center=True).sum().abs().max(axis=1) / np.sqrt(_RUN)
    if biases.max() > _MOST_BIAS:
        return f"the innovations keep to one side around {biases.idxmax():.6g} s"
    return None


def has_objection(fit: Fit) -> bool:
    events = zip(fit.trial.events, fit.evaluation.whitened, strict=True)
    return any(objection(event.time, whitened) for event, whitened in events)


def records_table(records: tuple[RecordFit, ...]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "record": record.name,
            "P error [MW]": record.p_rmse,
            "Q error [Mvar]": record.q_rmse,
            "mean square": record.mean_square,
            "innovations": "not noise" if record.objection else "noise",
        }
        for record in records
    )
