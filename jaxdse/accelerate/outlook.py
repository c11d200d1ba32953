"""What is known, while a loop is being traced, of how it will be run."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Outlook(NamedTuple):
    """A `jit` cannot see it. One that may meet several has to take it as a static argument.

    Attributes:
        in_lanes: Whether the machine may run the loop. Otherwise it is left to XLA.
        calls: How many times the loop will run, if that is known.
    """

    in_lanes: bool = True
    calls: int | None = None


_outlook = contextvars.ContextVar("outlook", default=Outlook())  # noqa: B039


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def current() -> Outlook:
    is_eager = getattr(jax.config, "jax_disable_jit", False)
    # Within a user's own mesh, JAX tracks which values differ between devices, and we do not.
    is_ours = jax.sharding.get_abstract_mesh().empty and not is_eager
    return _outlook.get() if is_ours and on_cpu() else Outlook(in_lanes=False)


@contextlib.contextmanager
def expecting(**changes: Any) -> Iterator[None]:
    """Change the outlook of the loops that are traced in this block."""
    token = _outlook.set(_outlook.get()._replace(**changes))
    try:
        yield
    finally:
        _outlook.reset(token)
