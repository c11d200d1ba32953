"""Every name that we take from JAX and that JAX does not promise to keep.

One that has gone is None here. That costs speed, and the user gets one notice.
"""

import pkgutil
from typing import Any

import jax

from jaxdse._errors import notify

_missing: list[str] = []
_has_told = False


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except Exception:
        _missing.append(name.replace(":", "."))
        return None


def _class_of_tracers() -> type:
    """Found without its name, since no path does without it."""
    seen: list[Any] = []
    jax.eval_shape(seen.append, 0.0)
    return next(kind for kind in type(seen[0]).__mro__ if kind.__name__ == "Tracer")


Tracer: Any = getattr(getattr(jax, "core", None), "Tracer", None) or _class_of_tracers()
eval_context = _find("jax.core:eval_context") or jax.ensure_compile_time_eval
eval_jaxpr = _find("jax.core:eval_jaxpr")
ShapedArray = _find("jax.core:ShapedArray")
Primitive = _find("jax.extend.core:Primitive")
Zero = _find("jax.interpreters.ad:Zero")
is_undefined_primal = _find("jax.interpreters.ad:is_undefined_primal")
primitive_jvps = _find("jax.interpreters.ad:primitive_jvps")
primitive_transposes = _find("jax.interpreters.ad:primitive_transposes")
primitive_batchers = _find("jax.interpreters.batching:fancy_primitive_batchers")
dead_code_rules = _find("jax.interpreters.partial_eval:dce_rules")
checkify_rules = _find("jax._src.checkify:error_checks")
checkify_jaxpr = _find("jax._src.checkify:checkify_jaxpr")
lower_fun = _find("jax.interpreters.mlir:lower_fun")
register_lowering = _find("jax.interpreters.mlir:register_lowering")
get_compile_options = _find("jax.extend.backend:get_compile_options")
compilation_cache = _find("jax._src.compilation_cache")
get_file_cache = _find("jax._src.compilation_cache:get_file_cache")
reset_cache = _find("jax.experimental.compilation_cache.compilation_cache:reset_cache")
# JAX traces a function again under another value of this, even one that it has seen in a `scan`.
trace_key = jax.make_user_context(frozenset())


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def set_option(name: str, value: Any) -> None:
    """Set one of JAX's options on which no result depends."""
    try:
        jax.config.update(name, value)
    except AttributeError:
        report(f"has no option {name}")


def report_missing() -> None:
    if _missing:
        report(f"has no {', '.join(_missing)}")


def report(change: str) -> None:
    """Tell the user how JAX has changed, unless they know already that it has."""
    global _has_told
    if not _has_told:
        _has_told = True
        notify(
            f"JAX {jax.__version__} {change}, so some filters will run more slowly. Their results "
            "are the same. A newer jaxdse or an older JAX brings the speed back."
        )
