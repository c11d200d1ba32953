"""Parameters that carry a unit and a range, and the saturation curves that devices share."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import InputError, unknown
from jaxdse._internals import is_traced

# One device holds scalars. A stack of devices holds vectors, and obeys the same equations.
Real = Float[Array, "*#devices"]
States = Float[Array, "states *devices"]
Range = Literal["finite", "positive", "not negative", "not positive", "positive or inf", "0 or 1"]

_ALLOWED = {
    "finite": math.isfinite,
    "positive": lambda value: 0 < value < math.inf,
    "not negative": lambda value: 0 <= value < math.inf,
    "not positive": lambda value: -math.inf < value <= 0,
    "positive or inf": lambda value: value > 0,
    "0 or 1": lambda value: value in (0, 1),
}


def _leaf(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, float)


def parameter(unit: str, allowed: Range = "finite", default: Any = dataclasses.MISSING) -> Any:
    """A field of a device: a number that is checked, and that gradients can reach.

    Args:
        unit: As it is shown, such as "s" or "pu".
        allowed: "finite", "positive", "not negative", "not positive", "positive or inf", or
            "0 or 1".
        default: Its value if none is given.
    """
    if allowed not in _ALLOWED:
        raise unknown("range", allowed, _ALLOWED)
    metadata = {"unit": unit, "allowed": allowed}
    return eqx.field(converter=_leaf, default=default, kw_only=True, metadata=metadata)


def flag(default: Any = dataclasses.MISSING) -> Any:
    """A switch in a block diagram."""
    return parameter("code", "0 or 1", default)


class Device(eqx.Module):
    """A machine or a control. Every field is a parameter, and an array leaf."""

    states: ClassVar[tuple[str, ...]]
    # Parameters that cannot rise along their row, such as an upper and a lower limit.
    ordered: ClassVar[tuple[tuple[str, ...], ...]] = ()

    def values(self) -> dict[str, Any]:
        """The parameters by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for the parameters named."""
        values = self.values()
        for name in changes.keys() - values.keys():
            raise unknown(f"{type(self).__name__} parameter", name, values)
        return type(self)(**values | changes)

    def check(self, place: str) -> None:
        """Refuse impossible values, in a message that begins with `place`."""
        if not is_traced(self):
            for problem in jax.device_get(self)._problems():  # under `jit`, JAX would trace them
                raise InputError(f"{place}: {problem}.")

    def left_open(self) -> dict[str, Any]:
        """Whether a parameter is to be computed at the start, for those that can be."""
        return {}

    def _admitting(self, low: str, high: str, value: Real) -> Self:
        limits = {low: jnp.minimum(getattr(self, low), value)}
        return self.replace(**limits, **{high: jnp.maximum(getattr(self, high), value)})

    def _problems(self) -> Iterator[str]:
        for field in dataclasses.fields(self):
            if "allowed" not in field.metadata:
                yield f"{field.name} must be declared with `parameter`"
                return
            value, allowed = float(getattr(self, field.name)), field.metadata["allowed"]
            if not _ALLOWED[allowed](value):
                yield f"{field.name} is {value:g}, but must be {allowed}"
        for names in self.ordered:
            yield from self._descending(*names)

    def _descending(self, *names: str) -> Iterator[str]:
        for high, low in itertools.pairwise(names):
            above, below = float(getattr(self, high)), float(getattr(self, low))
            if below > above:
                yield f"{low} is {below:g}, but cannot exceed {high}, which is {above:g}"


D = TypeVar("D", bound=Device)


def stack(devices: Sequence[D]) -> D:
    """Devices of one kind as one device, whose parameters are vectors."""
    join: Any = jnp.stack if is_traced(devices) else np.stack
    return jax.tree.map(lambda *values: join(values), *devices)


def magnitude(a: Real, b: Real) -> Real:
    """|a + jb|, with a finite gradient at zero."""
    return jnp.sqrt(a * a + b * b + 1e-30)


def saturation(e: Real, e1: Any, s1: Real, e2: Any, s2: Real) -> Real:
    """e S(e) = B (e - A)² above the knee A, through S(e1) = s1 and S(e2) = s2.

    There is no saturation if any of the four numbers is zero, as in PSS/E.
    """
    given = (e1 * s1 > 0) & (e2 * s2 > 0) & (e1 != e2)
    root1, root2 = jnp.sqrt(jnp.where(given, e1 * s1, 1)), jnp.sqrt(jnp.where(given, e2 * s2, 1))
    slope = (root2 - root1) / jnp.where(given, e2 - e1, 1)
    return jnp.where(given, jnp.maximum(root1 + slope * (e - e1), 0) ** 2, 0)


def exponential_saturation(e: Real, s10: Real, s12: Real) -> Real:
    """e S(e), where S(e) = s10 e^x passes through S(1.2) = s12. None if either is zero."""
    given = (s10 > 0) & (s12 > 0)
    exponent = jnp.log(jnp.where(given, s12, 1) / jnp.where(given, s10, 1)) / math.log(1.2)
    return jnp.where(given, s10 * jnp.exp((exponent + 1) * jnp.log(e)), 0)
