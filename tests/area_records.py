"""Scores of an area's estimates, for the tests and the experiments."""

import numpy as np

# These PMUs see machines 30, 33, 35 and 37 of the 39-bus system, and hide the other six.
THIRTEEN = (3, 6, 8, 14, 16, 19, 21, 24, 25, 26, 30, 35, 39)


def rms(x):
    return float(np.sqrt(np.nanmean(np.abs(x) ** 2))) if np.size(x) else np.nan


def tracks(by_name, quantity, labels):
    return np.array([by_name[f"{quantity}_{label}"] for label in labels]).T


def scores(estimate, case, truth, after=1.0):
    """RMS errors, the voltage's for each rectangular part. z is an error over its deviation."""
    late, buses = truth.time >= after, [bus.number for bus in case.buses]
    mean, sd = estimate.mean, estimate.sd
    v, theta = tracks(mean, "v", buses), tracks(mean, "theta", buses)
    miss = ((v * np.exp(1j * theta) - truth.voltage) * np.exp(-1j * theta))[late]
    spreads = tracks(sd, "v", buses)[late], (v * tracks(sd, "theta", buses))[late]
    angle = (tracks(mean, "delta", case.machines) - truth.delta)[late]
    z = angle / tracks(sd, "delta", case.machines)[late]
    is_seen = ~np.isin(list(case.machines), estimate.unseen)
    return {
        "V [1e-3 pu]": 1e3 * rms([miss.real, miss.imag]),
        "z of V": rms([miss.real / spreads[0], miss.imag / spreads[1]]),
        "angle [mrad]": 1e3 * rms(angle),
        "seen [mrad]": 1e3 * rms(angle[:, is_seen]),
        "z of seen": rms(z[:, is_seen]),
        "unseen [mrad]": 1e3 * rms(angle[:, ~is_seen]),
        "z of unseen": rms(z[:, ~is_seen]),
        "speed [1e-5 pu]": 1e5 * rms((tracks(mean, "omega", case.machines) - truth.omega)[late]),
    }
