"""Estimates as pandas tables. pandas is slow to import, so it is loaded on the first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.status import Status

if TYPE_CHECKING:
    import pandas as pd


def by_sample(
    mean: Float[Array, "*batch T n"],
    sd: Float[Array, "*batch T n"] | None,
    nis: Float[Array, "*batch T"] | None,
    status: Status,
    time: Any,
    states: Sequence[str] | None,
) -> "pd.DataFrame":
    import pandas as pd

    *batch, samples, count = mean.shape
    columns = []
    for k, name in enumerate(_names(states, count)):
        columns.append((name, np.asarray(mean)[..., k]))
        if sd is not None:
            columns.append((f"{name}_sd", np.asarray(sd)[..., k]))
    if nis is not None:
        columns.append(("nis", np.asarray(nis)))
    headings = pd.Index([name for name, _ in columns])
    if headings.has_duplicates:
        raise InputError(f"Two columns would be named {headings[headings.duplicated()][0]!r}.")

    first_failed = np.where(status.ok, samples, status.step)
    is_usable = np.arange(samples) < first_failed[..., None]
    table = {name: np.where(is_usable, values, np.nan).ravel() for name, values in columns}
    return pd.DataFrame(table, index=_index(time, batch, samples))


def by_state(belief: Gaussian) -> "pd.DataFrame":
    import pandas as pd

    sd = np.sqrt(np.maximum(np.diagonal(belief.cov), 0))
    names = _names(None, len(sd))
    return pd.DataFrame({"state": names, "last estimate": np.asarray(belief.mean), "sd": sd})


def _names(states: Sequence[str] | None, count: int) -> list[str]:
    if states is None:
        return [f"x{k}" for k in range(count)]
    names = [states] if isinstance(states, str) else list(states)
    if len(names) != count:
        raise InputError(f"There are {count} states, but {len(names)} names.")
    return names


def _index(time: Any, batch: list[int], samples: int) -> "pd.Index":
    import pandas as pd

    if time is None:
        index = pd.RangeIndex(samples, name="sample")
    elif np.shape(time) != (samples,):
        raise InputError(f"time has shape {np.shape(time)}, but there are {samples} samples.")
    else:
        index = pd.Index(np.asarray(time) if isinstance(time, Array) else time)
        index = index.rename(index.name or "time")
    if not batch:
        return index
    records = pd.RangeIndex(int(np.prod(batch)), name="record")
    return pd.MultiIndex.from_product([records, index])
