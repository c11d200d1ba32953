"""The noise on a signal, from its own high differences."""

import numpy as np
from jaxtyping import Float

NOISE_FLOOR = 2e-4  # pu and rad: a line between two frames is no more exact
ORDER, _GAIN = 4, 70**0.5  # of the differences that leave only noise, and their gain on it


def scatter(x: Float[np.ndarray, " frames"], stride: int = 1, floor: float = NOISE_FLOOR) -> float:
    """The deviation of white noise on a smooth signal, which may have gaps and a few jumps."""
    differences = np.concatenate([np.diff(x[k::stride], ORDER) for k in range(stride)])
    return deviation(differences, floor)


def deviation(differences: Float[np.ndarray, " k"], floor: float = NOISE_FLOOR) -> float:
    sizes = np.abs(differences[np.isfinite(differences)]) / _GAIN
    if len(sizes) < 5:
        return 10 * NOISE_FLOOR
    rough = np.median(sizes) / 0.6745
    return max(float(np.sqrt(np.mean(sizes[sizes <= 4 * rough] ** 2))), floor)
