"""The tunable numbers of a part."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdse._errors import InputError
from jaxdse._internals import is_traced
from jaxdse.numerics.arrays import floats


def parameter(default: Any, low: float = 0.0, high: float = math.inf) -> Any:
    """A field of a part that holds an array, which `tune` keeps between `low` and `high`.

    Args:
        default: Its value, unless the part is built with another. It may be a network.
        low: The least that it may be.
        high: The most.

    Example:
        ```python
        class Cauchy(dse.Update):
            width: jax.Array = dse.parameter(2.0)           # positive
            memory: jax.Array = dse.parameter(0.9, high=1)  # in the unit interval
        ```
    """
    if low == -math.inf and high < math.inf:
        raise InputError("A parameter with an upper limit needs a lower one too.")
    return eqx.field(
        default=default,
        converter=lambda x: x if isinstance(x, eqx.Module) else floats(x, "A parameter"),
        metadata={"range": (low, high)},
    )


def is_concrete(tree: Any) -> bool:
    return not is_traced(tree)


def check_range(name: str, value: ArrayLike | Array, low: float, high: float) -> None:
    if is_concrete(value) and not np.all((low <= np.asarray(value)) & (np.asarray(value) <= high)):
        limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {limits}, not {value}.")


if TYPE_CHECKING:  # type checkers do not know that a parameter takes any number

    class _Module:
        __dataclass_fields__: ClassVar[dict[str, Any]]

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

else:
    _Module = eqx.Module


class Part(_Module):
    """A module whose parameters are checked against their ranges when it is built."""

    def __check_init__(self) -> None:
        for name, field in self.__dataclass_fields__.items():
            if "range" in field.metadata and not isinstance(getattr(self, name), eqx.Module):
                check_range(name, getattr(self, name), *field.metadata["range"])


class Network(_Module):
    """A module of ours whose arrays are weights. Equinox's own layers need no such mark."""
