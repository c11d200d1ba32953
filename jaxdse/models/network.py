"""A network in steady state, seen through voltage, injection and flow meters.

The state is the angle of every bus but each island's reference (rad), then the magnitude of every
bus (pu), both in the order of `case.buses`.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Model
from jaxdse.grid.network.admittance import branch_admittance, bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.models.network_meters import Meter, Site, locate, references
from jaxdse.numerics.matrices import Constant, Diagonal

PerBus = Float[Array, " buses"]


def estimated(case: Case) -> Int[np.ndarray, " n"]:
    """Where the states are among all angles and then all magnitudes."""
    return np.delete(np.arange(2 * len(case.buses)), references(case))


class Network(eqx.Module):
    """What the meters read, in pu on the system base.

    Every power is the real or the imaginary part of a sum of terms V_i conj(y V_j). Each term is
    held as a v_i v_j cos(theta_ij) + b v_i v_j sin(theta_ij), with static indices, so that the
    Jacobian's sparsity can be seen.
    """

    given: Float[Array, " 2*buses"]
    a: Float[Array, " terms"]
    b: Float[Array, " terms"]
    states: Constant = eqx.field(static=True)
    terms: Constant = eqx.field(static=True)  # rows: the meter, i, j
    voltmeters: Constant = eqx.field(static=True)  # rows: the meter, its bus
    channels: int = eqx.field(static=True)

    @classmethod
    def of(cls, case: Case, meters: Sequence[Meter]) -> Self:
        sites = locate(case, meters)
        terms = list(_terms(case, sites))
        y = np.array([term[3] for term in terms], complex)
        voltmeters = [(row, site.bus) for row, site in enumerate(sites) if site.kind == "V"]
        given = [np.radians(bus.angle) for bus in case.buses] + [bus.v for bus in case.buses]
        return cls(
            jnp.asarray(np.array(given)),
            jnp.asarray(y.real),
            jnp.asarray(y.imag),
            Constant(estimated(case)),
            Constant(np.array([term[:3] for term in terms], int).reshape(-1, 3).T),
            Constant(np.array(voltmeters, int).reshape(-1, 2).T),
            len(sites),
        )

    def state(self, theta: PerBus, v: PerBus) -> Float[Array, " n"]:
        """The state with these voltages, such as a power flow's."""
        return jnp.concatenate([theta, v])[self.states.array]

    def voltages(self, x: Float[Array, " n"]) -> tuple[PerBus, PerBus]:
        """The angle and the magnitude at every bus."""
        theta, v = jnp.split(self.given.at[self.states.array].set(x), 2)
        return theta, v

    def __call__(self, x: Float[Array, " n"], u: PyTree = None) -> Float[Array, " m"]:
        theta, v = self.voltages(x)
        real, imaginary = v * jnp.cos(theta), v * jnp.sin(theta)
        (rows, i, j), (voltmeters, at) = self.terms.array, self.voltmeters.array
        in_phase = real[i] * real[j] + imaginary[i] * imaginary[j]
        quadrature = imaginary[i] * real[j] - real[i] * imaginary[j]
        parts = jnp.concatenate([self.a * in_phase + self.b * quadrature, v[at]])
        return jax.ops.segment_sum(parts, np.concatenate([rows, voltmeters]), self.channels)


def _terms(case: Case, sites: Sequence[Site]) -> Iterator[tuple[int, int, int, complex]]:
    """The meter, i, j and a + jb of each term."""
    Y, branches = bus_admittance(case), branch_admittance(case)
    for row, (kind, bus, k) in enumerate(sites):
        if kind == "V":
            continue
        if k is None:
            currents = [(j, Y[bus, j]) for j in np.flatnonzero(Y[bus]).tolist()]
        elif bus == branches.start[k]:
            currents = [(bus, branches.ff[k]), (branches.end[k], branches.ft[k])]
        else:
            currents = [(bus, branches.tt[k]), (branches.start[k], branches.tf[k])]
        yield from ((row, bus, j, y if kind == "P" else 1j * y) for j, y in currents)


def unchanged(x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
    return x


def network_model(
    case: Case, meters: Sequence[Meter], Q: ArrayLike = 1e-4, R: ArrayLike = 1e-5
) -> Model:
    """A random walk of the bus voltages. Its `h` also converts between states and voltages.

    The state is the angle of every bus but each island's slack, in radians, then every magnitude.
    Magnitudes and readings are per unit on the system base.

    Args:
        case: The network. Taps, phase shifts and shunts are taken as it gives them.
        meters: Such as `io.Meter("V", 5)` and `io.Meter("P", 4, 5)`, or a record's `meters`.
        Q: Of each step, in rad^2 and pu^2: one variance, one for each state, or a matrix.
        R: In pu^2: one variance, or one for each meter.

    Example:
        ```python
        model = network_model(case, record.meters)
        point = grid.power_flow(case)
        x = model.h.state(point.theta, point.v)
        theta, v = model.h.voltages(x)
        ```
    """
    network = Network.of(case, meters)
    n, m = len(network.states.array), network.channels
    for name, noise, shapes in (("Q", Q, [(), (n,), (n, n)]), ("R", R, [(), (m,)])):
        if jnp.shape(noise) not in shapes:
            raise InputError(
                f"{name} has shape {jnp.shape(noise)}, but there are {n} states and {m} meters, "
                f"so it must be one of {', '.join(map(str, shapes))}."
            )
    Q = Q if jnp.ndim(Q) == 2 else jnp.diag(jnp.broadcast_to(Q, (n,)))
    return Model(unchanged, network, Q, Diagonal(jnp.broadcast_to(R, (m,))))
