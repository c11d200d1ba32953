"""Signs that a generator's model does not fit its record.

Tuned noise hides a misfit from the innovations' mean, so the levels that it took count too.
"""

import numpy as np
from jaxtyping import Float

from jaxdse.estimate.generator.frames import Frames
from jaxdse.estimate.generator.likelihood import Values

_SPAN = 30  # frames over which the innovations are averaged
_MOST_NIS, _MOST_LOCAL_NIS = 2.0, 5.0
_MOST_NOISE_FACTOR = 2.5
_MOST_FLUX_DRIFT = 0.015  # pu after one second
_MOST_EFD = 15.0  # pu


def misfit(
    frames: Frames, nis: Float[np.ndarray, " T"], values: Values, mean: dict[str, np.ndarray]
) -> str | None:
    """A warning with its evidence, or None. `nis` is for each channel, and NaN in the gaps."""
    local = np.convolve(np.nan_to_num(nis), np.ones(min(_SPAN, len(nis))) / _SPAN, "same")
    worst, field = local.argmax(), np.abs(mean["efd"]).max()
    signs = {
        f"the innovations' variance is {np.nanmean(nis):.3g} times what it should be": (
            np.nanmean(nis) > _MOST_NIS
        ),
        f"near {frames.time[worst]:.2f} s the innovations' variance is {local[worst]:.3g} times "
        "what it should be": local[worst] > _MOST_LOCAL_NIS,
        f"the innovations need {values['noise_factor']:.2g} times the noise that the record "
        "shows": values["noise_factor"] > _MOST_NOISE_FACTOR,
        f"the fluxes stray from their equations by {values['flux_drift']:.2g} pu in a second": (
            values["flux_drift"] > _MOST_FLUX_DRIFT
        ),
        f"the field voltage would have to reach {field:.3g} pu": field > _MOST_EFD,
    }
    if not (found := [sign for sign, shows in signs.items() if shows]):
        return None
    return (
        f"the model does not fit: {'; '.join(found)}. The error bands are then too narrow. Check "
        "the machine's data and base, and the signs and units of the columns."
    )
