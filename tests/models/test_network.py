import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdse as dse
from jaxdse.filters.forecasting.ahekf import holt_ekf, wls
from jaxdse.filters.forecasting.sage_husa import SageHusa
from jaxdse.grid import Branch, PowerFlow, bundled, power_flow
from jaxdse.io import Meter
from jaxdse.models.network import Network, network_model
from jaxdse.models.network_drift import sensitivity_ekf
from jaxdse.models.network_meters import circuits, locate, observability
from jaxdse.numerics import conditioning
from jaxdse.numerics.jacobians import colour, sparsity, value_and_jacobian
from jaxdse.numerics.matrices import Diagonal, Sparse
from jaxdse.studies.forecast.placement import COUNTS, place_meters
from tests.grid.network.test_power_flow import as_ppc, with_shifter

IEEE14 = bundled("ieee14")


def every_meter(case):
    names = {k: name for parallel in circuits(case).values() for name, k in parallel.items()}
    forward = [(b.from_bus, b.to_bus, names[k]) for k, b in enumerate(case.branches)]
    backward = [(to, bus, name) for bus, to, name in forward]
    at_buses = [Meter(kind, bus.number) for kind in "VPQ" for bus in case.buses]
    return at_buses + [Meter(k, *end) for ends in (forward, backward) for k in "PQ" for end in ends]


def noisy_scans(case, scans=3):
    model, point = network_model(case, place_meters(case)), power_flow(case)
    x = jax.jit(Network.state)(model.h, point.theta, point.v)
    clean = np.asarray(jax.jit(Network.__call__)(model.h, x))
    y = clean + 0.003 * np.random.default_rng(0).normal(size=(scans, len(clean)))
    return model, dse.Gaussian(x, 1e-4 * np.eye(len(x))), y


@pytest.mark.parametrize("name", [*COUNTS, "shifter"])
def test_meters_read_pypowers_flows_and_injections(name):
    api = pytest.importorskip("pypower.api")
    case = with_shifter() if name == "shifter" else bundled(name)
    solved, success = api.runpf(as_ppc(case), api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    injections = -bus[:, 2:4]
    np.add.at(injections, [case.index(int(number)) for number in gen[:, 0]], gen[:, 1:3])
    powers = np.concatenate([*injections.T, *branch[:, 13:17].T]) / case.mva
    read = jax.jit(lambda network, theta, v: network(network.state(theta, v)))
    ours = read(Network.of(case, every_meter(case)), np.radians(bus[:, 8]), bus[:, 7])
    assert success
    np.testing.assert_allclose(ours, np.concatenate([bus[:, 7], powers]), rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_wls_is_pandapowers_estimate():
    pp = pytest.importorskip("pandapower")
    from pandapower.estimation import estimate
    from pandapower.networks import case14

    net, meters = case14(), place_meters(IEEE14)
    model, _, y = noisy_scans(IEEE14, 1)
    sd = np.random.default_rng(1).uniform(0.002, 0.006, len(meters))
    lines = {(r.from_bus, r.to_bus): ("line", k, "from") for k, r in net.line.iterrows()}
    lines |= {(r.hv_bus, r.lv_bus): ("trafo", k, "hv") for k, r in net.trafo.iterrows()}
    for (kind, bus, to, _), value, deviation in zip(meters, y[0], sd, strict=True):
        element, index, side = lines[bus - 1, to - 1] if to else ("bus", bus - 1, None)
        # At a bus, pandapower counts consumption as positive.
        base = 1 if kind == "V" else 100 if to else -100
        reading = base * value, abs(base) * deviation
        pp.create_measurement(net, kind.lower(), element, *reading, index, side=side)
    assert estimate(net, init="flat", tolerance=1e-10, zero_injection=None)["success"]

    flat = dse.Gaussian(np.r_[np.zeros(13), np.ones(14)], np.eye(27))
    out = dse.run(wls(), network_model(IEEE14, meters, R=sd**2), flat, y)
    theta, v = model.h.voltages(out.mean[0])
    np.testing.assert_allclose(theta, np.radians(net.res_bus_est.va_degree), atol=1e-7)
    np.testing.assert_allclose(v, net.res_bus_est.vm_pu, atol=1e-7)


@pytest.mark.parametrize("name", ["ieee14", pytest.param("ieee118", marks=pytest.mark.slow)])
def test_the_large_model_path_is_taken_and_gives_the_plain_numbers(name, monkeypatch):
    model, prior, y = noisy_scans(bundled(name))
    y[1, ::3] = np.nan
    kinds = jax.eval_shape(
        lambda x: [value_and_jacobian(lambda x, g=g: g(x, None), x)[1] for g in (model.f, model.h)],
        prior.mean,
    )
    assert [type(kind) for kind in kinds] == [Diagonal, Sparse]
    assert colour(sparsity(model.h, prior.mean)).max() < 24

    slopes, original = [], conditioning.information_form
    spy = lambda P, H, *rest: slopes.append(type(H)) or original(P, H, *rest)  # noqa: E731
    monkeypatch.setattr(conditioning, "information_form", spy)
    out = dse.run(holt_ekf(1.0, 0.0), model, prior, y, keep=("mean", "cov", "nis"))
    assert set(slopes) == {Sparse}

    x, P = np.asarray(prior.mean), np.asarray(prior.cov)
    linearised = jax.jit(lambda x: (model.h(x), jax.jacfwd(model.h)(x)))
    for k, scan in enumerate(y):
        seen, P = ~np.isnan(scan), P + np.asarray(model.Q)
        expected, H = (np.asarray(part)[seen] for part in linearised(x))
        S, v = H @ P @ H.T + 1e-5 * np.eye(seen.sum()), scan[seen] - expected
        K = np.linalg.solve(S, H @ P).T
        x, P = x + K @ v, P - K @ S @ K.T
        np.testing.assert_allclose(out.mean[k], x, rtol=0, atol=1e-10)
        np.testing.assert_allclose(out.cov[k], P, rtol=0, atol=1e-12)
        assert out.nis[k] == pytest.approx(v @ np.linalg.solve(S, v), rel=1e-6)


HUNDRED_SEEDS = """
import pathlib, resource, sys
import jaxdse as dse
dse.configure(cores=2)
scores = dse.studies.compare("forecast", "ekf", system="ieee118", seeds=100).filters["ekf"]
unit = 1 if sys.platform == "darwin" else 1024
peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if (status := pathlib.Path("/proc/self/status")).exists():  # ru_maxrss counts the parent's too
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
print(scores["diverged"], scores["mre"]["theta"], peak)
"""


@pytest.mark.slow
def test_100_seeds_of_ieee118_run_without_a_hang_in_under_4_gb():
    command = [sys.executable, "-c", HUNDRED_SEEDS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200, check=True)
    diverged, error, peak = map(float, done.stdout.split())
    assert diverged == 0 and error < 0.003 and peak < 4e9


@given(st.sampled_from(list(COUNTS)), st.integers(0, 10**6))
def test_meters_have_the_papers_counts_and_always_observe_the_network(name, seed):
    meters = place_meters(case := bundled(name), seed)
    flows, voltages = sum(m.to is not None for m in meters), sum(m.kind == "V" for m in meters)
    assert (len(set(meters)) - flows - voltages, flows, voltages) == COUNTS[name]
    assert observability(case, meters)[:2] == ([], [])


@jax.jit
def every_slope(network, x):
    return jax.jacfwd(network)(x)


@given(st.integers(0, 10**6))
def test_what_is_called_observable_has_a_jacobian_of_full_rank(seed):
    meters, point, random = every_meter(IEEE14), power_flow(IEEE14), np.random.default_rng(seed)
    network = Network.of(IEEE14, meters)
    H = np.asarray(every_slope(network, network.state(point.theta, point.v)))
    chosen = random.permutation(len(meters))[: random.integers(25, 80)]
    theta, v, _ = observability(IEEE14, [meters[k] for k in chosen])
    assert theta or v or np.linalg.matrix_rank(H[chosen]) == 27


def test_hidden_buses_and_critical_meters_are_named():
    others = [m for m in every_meter(IEEE14) if 8 not in (m.bus, m.to) and m[1:3] != (7, None)]
    assert observability(IEEE14, others)[:2] == ([8], [8])
    found = observability(IEEE14, [Meter("P", 7, 8), Meter("V", 8), Meter("Q", 8), *others])
    assert found[:2] == ([], []) and np.flatnonzero(found.critical).tolist() == [0]


def test_parallel_circuits_go_by_their_names_or_else_by_their_order():
    def doubled(branch):
        return dataclasses.replace(IEEE14, branches=(*IEEE14.branches, branch))

    named, clashing = doubled(Branch(1, 2, "b", x=0.1)), doubled(Branch(2, 1, "1", x=0.1))
    assert locate(named, [Meter("P", 2, 1, "B")]) == [("P", 1, 20)]
    assert locate(clashing, [Meter("P", 1, 2, "2")]) == [("P", 0, 20)]
    with pytest.raises(dse.InputError, match=r"P_1_2: name one .*: P_1_2_1, P_1_2_B"):
        locate(named, [Meter("P", 1, 2)])


@pytest.mark.parametrize(
    ("meters", "noise", "message"),
    [
        ([Meter("V", 15)], {}, "V_15: ieee14 has no bus 15"),
        ([Meter("P", 1, 14)], {}, "no branch in service from 1 to 14"),
        ([Meter("I", 1)], {}, "a meter is V, P or Q"),
        ([], {}, "at least one meter"),
        ([Meter("V", 1)], {"R": np.ones(3)}, r"R has shape \(3,\)"),
    ],
)
def test_a_model_that_does_not_fit_its_case_is_refused(meters, noise, message):
    with pytest.raises(dse.InputError, match=message):
        network_model(IEEE14, meters, **noise)


def test_sensitivity_noise_is_the_scatter_of_power_flows_and_grows_with_the_step():
    model, prior, _ = noisy_scans(IEEE14)
    flow, kicks = PowerFlow.of(IEEE14), np.random.default_rng(0).normal(size=(2, 3000, 14))
    points = flow.series(np.asarray(flow.p) + 2e-3 * kicks[0], np.asarray(flow.q) + 1e-3 * kicks[1])
    scatter = np.cov(jax.vmap(model.h.state)(points.theta, points.v).T)
    filter = sensitivity_ekf(IEEE14, active_drift=4e-6, reactive_drift=1e-6, other_drift=0.0)
    memory = filter.prediction.init(prior, 0)
    Q = filter.prediction(None, model, prior, model.Q, {"dt": 30.0}, memory).Q / 3
    scale = np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    assert (np.abs(Q - scatter) <= 0.1 * scale + 1e-20).all()
    with pytest.raises(dse.InputError, match="learn_Q=False"):
        dataclasses.replace(filter, adaptation=SageHusa())
