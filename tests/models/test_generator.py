import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdse as dse
from jaxdse import grid, models
from jaxdse.grid.devices.machines import simplified
from jaxdse.models.generator import CHANNELS

MACHINE = grid.bundled("nets68").machines["8"].replace(S10=0.1, S12=0.4, Rs=0.001, Xq2=0.05)


def steady(slip=0.0, frames=70):
    time = np.arange(frames) / 120
    v, p, q, speed = np.outer([1.03, 5.4, 0.6, 1 + slip], np.ones(frames))
    return models.Terminal(v, 0.3 + 120 * np.pi * slip * time, p, q, 120.0, speed)


@eqx.filter_jit
def second_frame(machine, terminal):
    model, x = models.generator_model(machine, CHANNELS, steps=2), terminal.prior(machine).mean
    u = jax.tree.map(lambda x: x[1], terminal.inputs())
    x = x.at[0].add(terminal.angle[1] - terminal.angle[0])  # from before the first frame to it
    return x, model.f(x, u), model.h(model.f(x, u), u), terminal.readings(CHANNELS)[1]


@pytest.mark.parametrize("kind", [grid.Subtransient, grid.TwoAxis, grid.Classical])
def test_the_prior_is_at_rest_and_reads_its_record_off_nominal_frequency(kind):
    x, moved, expected, read = second_frame(simplified(MACHINE, kind), steady(slip=0.002))
    assert_allclose(moved - x, np.eye(len(x))[0] * np.pi * 0.002, atol=1e-10)
    assert_allclose(expected, read, atol=1e-9)


def test_without_speed_the_torque_is_named_as_unseen_even_under_jit():
    terminal, channels = steady(), ("current", "phase", "p", "q")
    model = models.generator_model(MACHINE, channels, method="euler")
    prior = dse.Gaussian(np.array([1.0, 1, 1, 0, 1, 0, 5, 2, 0, 0, 0, 0]), 1e-6 * np.eye(12))
    y, u = eqx.filter_jit(lambda t: (t.readings(channels), t.inputs()))(terminal)
    for run in (dse.run, eqx.filter_jit(dse.run)):
        with pytest.raises(dse.InputError, match="'tm' cannot be seen"):
            run(dse.ukf_ui(), model, prior, y, u)


def test_steps_follow_the_fastest_mode():
    steps = [models.generator_steps(MACHINE, rate) for rate in (120, 60, 50, 30)]
    assert steps == sorted(steps) and steps[0] == 1 < steps[-1]
    assert models.generator_steps(MACHINE.replace(Tq02=0.007), 120) >= 3
    with pytest.raises(dse.InputError, match="Check Td02"):
        models.generator_steps(MACHINE.replace(Td02=1e-7), 120)


def test_an_unknown_channel_is_refused():
    with pytest.raises(dse.InputError, match="Did you mean 'speed'"):
        models.generator_model(MACHINE, ["sped"])
