import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.verification import PYPOWER_CASES, against_pypower, pypower_case
from jaxdse import InputError
from jaxdse.grid import PowerFlow, branch_admittance, bundled, bus_admittance, power_flow
from jaxdse.grid.network.admittance import kron_reduce
from jaxdse.grid.network.power_flow import generation


def as_ppc(case):
    types = {"pq": 1, "pv": 2, "slack": 3}
    bus = [
        [b.number, types[b.type], b.pd, b.qd, b.gs, b.bs, 1, b.v, b.angle, 1, 1, 2, 0]
        for b in case.buses
    ]
    gen = [
        [g.bus, g.p, g.q, 1e4, -1e4, case.buses[case.index(g.bus)].v, 100, 1, 1e4, *[0] * 12]
        for g in case.generators
    ]
    branch = [
        [b.from_bus, b.to_bus, b.r, b.x, b.b, 0, 0, 0, b.tap, b.shift, 1, -360, 360]
        for b in case.branches
    ]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"version": "2", "baseMVA": case.mva} | {
        k: np.array(v, float) for k, v in tables.items()
    }


def with_shifter():
    case = bundled("ieee14")
    branches = list(case.branches)
    branches[7] = dataclasses.replace(branches[7], shift=5.0, b=0.03, r=0.01)
    return dataclasses.replace(case, branches=tuple(branches))


@pytest.mark.parametrize("name", PYPOWER_CASES)
def test_bundled_systems_solve_as_pypowers_own_copies_do(name):
    assert against_pypower(bundled(name), pypower_case(PYPOWER_CASES[name])) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wscc9", "ieee30", "nets68", "npcc140"])
def test_the_other_systems_solve_as_in_pypower(name):
    assert against_pypower(bundled(name), as_ppc(bundled(name))) < 1e-8


@pytest.mark.slow
def test_ieee30_is_pandapowers():
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case_ieee30()
    pandapower.runpp(net, tolerance_mva=1e-10, numba=False)
    point = power_flow(bundled("ieee30"))
    np.testing.assert_allclose(point.v, net.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(np.degrees(point.theta), net.res_bus.va_degree, atol=1e-6)


def test_taps_and_shifters_give_pypowers_matrices_and_solution():
    from pypower.api import ext2int, makeYbus

    case = with_shifter()
    ppc = ext2int(as_ppc(case))
    Y, Yf, Yt = (matrix.toarray() for matrix in makeYbus(100, ppc["bus"], ppc["branch"]))
    ours, rows = branch_admittance(case), np.arange(len(case.branches))
    np.testing.assert_allclose(bus_admittance(case), Y, atol=1e-12)
    theirs = [M[rows, end] for M in (Yf, Yt) for end in (ours.start, ours.end)]
    np.testing.assert_allclose([ours.ff, ours.ft, ours.tf, ours.tt], theirs, atol=1e-12)
    assert against_pypower(case, as_ppc(case)) < 1e-8


def test_sensitivities_agree_with_differentiation_and_finite_differences():
    problem = PowerFlow.of(with_shifter())

    def state(power):
        point = problem.solve(power[:14], power[14:])
        return jnp.concatenate([point.theta, point.v])

    power = jnp.concatenate([problem.p, problem.q])
    J = problem.sensitivities(problem.solve())
    np.testing.assert_allclose(jax.jit(jax.jacrev(state))(power), J, atol=1e-10)
    nudge = 1e-4 * np.random.default_rng(0).standard_normal(28)
    np.testing.assert_allclose(
        (state(power + nudge) - state(power - nudge)) / 2, J @ nudge, atol=1e-9
    )


def test_a_series_over_seeds_flags_an_impossible_load_and_goes_on():
    problem = PowerFlow.of(bundled("ieee14"))
    scale = np.array([[1.0, 1.1, 1.2], [0.9, 40.0, 1.2]])[..., None]
    points = jax.vmap(problem.series)(scale * problem.p[None, None], scale * problem.q[None, None])
    assert points.converged.tolist() == [[True, True, True], [True, False, True]]
    np.testing.assert_allclose(points.theta[0, 2], points.theta[1, 2], atol=1e-9)
    np.testing.assert_allclose(points.p[0, 2, 1:], 1.2 * problem.p[1:], atol=1e-9)


def test_an_overloaded_case_is_refused_with_the_bus():
    case = bundled("ieee14")
    buses = (*case.buses[:-1], dataclasses.replace(case.buses[-1], pd=5000.0))
    with pytest.raises(InputError, match=r"ieee14: the power flow does not converge.*bus 14"):
        power_flow(dataclasses.replace(case, buses=buses))


def test_a_hopeless_first_guess_falls_back_on_a_flat_start():
    case = bundled("ieee14")
    buses = [
        dataclasses.replace(b, v=0.05, angle=100.0 * b.number) if b.type == "pq" else b
        for b in case.buses
    ]
    point = power_flow(dataclasses.replace(case, buses=tuple(buses)))
    np.testing.assert_allclose(point.v, power_flow(case).v, atol=1e-9)


def test_machines_on_one_bus_share_as_published():
    case = bundled("npcc140")
    power = generation(case, power_flow(case))
    first, second = power[[g.bus == 23 for g in case.generators]]
    np.testing.assert_allclose(first / 0.55, second / 0.45)


def test_kron_reduction_gives_the_admittances_of_anderson_and_fouad():
    case = bundled("wscc9")
    load = np.array([complex(b.pd, -b.qd) / 100 for b in case.buses]) / power_flow(case).v ** 2
    y = 1 / (1j * np.array([0.0608, 0.1198, 0.1813]))
    Y, _ = kron_reduce(bus_admittance(case) + np.diag(load), [0, 1, 2], y)
    published = [0.846 - 2.988j, 0.287 + 1.513j, 0.210 + 1.226j]
    published += [0.420 - 2.724j, 0.213 + 1.088j, 0.277 - 2.368j]
    np.testing.assert_allclose(Y[np.triu_indices(3)], published, atol=1e-3)


def test_the_systems_are_listed_without_jax():
    code = "import sys; from jaxdse.grid import SYSTEMS; print(len(SYSTEMS), 'jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "8",
        "False",
    ]
