"""The primitives whose meaning the speed tricks know, and the parameters that they know of each.

A parameter that a later JAX adds may change that meaning, so it stops a trick just as an unknown
primitive does.
"""

from typing import Any

from jaxdse.accelerate.fallback import TooGeneral


def _each(names: str, parameters: str = "") -> dict[str, frozenset[str]]:
    return dict.fromkeys(names.split(), frozenset(parameters.split()))


ELEMENTWISE = {
    **_each("abs acos acosh add add_any and asin asinh atan atan2 atanh ceil clamp complex"),
    **_each("cosh div eq erf floor ge gt imag is_finite le lgamma lt max min mul ne"),
    **_each("neg not one_minus_square or pow real rem select_n shift_left shift_right_arithmetic"),
    **_each("eq_to le_to lt_to shift_right_logical sign sinh square stop_gradient sub xor"),
    **_each("cbrt cos erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt", "accuracy"),
    **_each("tan tanh", "accuracy"),
    **_each("conj", "input_dtype"),
    **_each("convert_element_type", "new_dtype weak_type"),
    **_each("integer_pow", "y"),
    **_each("round", "rounding_method"),
}
# The parameter that holds the function.
CALLS = dict.fromkeys(["checkpoint", "jit", "remat2"], "jaxpr")
CALLS |= {"closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
_INDEXING = "dimension_numbers indices_are_sorted mode unique_indices"
_KNOWN = {
    **ELEMENTWISE,
    **_each("closed_call", "call_jaxpr"),
    **_each("custom_vmap_call", "call in_tree out_tree rule"),
    **_each("custom_jvp_call", "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    **_each("checkpoint remat2", "differentiated jaxpr policy prevent_cse"),
    **_each(
        "jit",
        """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
    ),
    **_each("argmax argmin", "axes index_dtype"),
    **_each("broadcast_in_dim", "broadcast_dimensions shape"),
    **_each("concatenate", "dimension"),
    **_each("cond", "branches branches_platforms"),
    **_each("cholesky copy dynamic_update_slice lu"),
    **_each("custom_linear_solve", "const_lengths jaxprs"),
    **_each("cummax cummin cumprod cumsum", "axis reverse"),
    **_each("dot_general", "dimension_numbers precision preferred_element_type"),
    **_each("dynamic_slice", "slice_sizes"),
    **_each("empty empty2", "dtype memory_space shape"),
    **_each("gather", f"{_INDEXING} fill_value slice_sizes"),
    **_each("iota", "dimension dtype shape"),
    **_each("lu_pivots_to_permutation", "permutation_size"),
    **_each("name", "name"),
    **_each("pad", "padding_config"),
    **_each("platform_index", "platforms"),
    **_each("reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum", "axes"),
    **_each("reshape", "dimensions new_sizes"),
    **_each("rev squeeze", "dimensions"),
    **_each("scan", "ft_in ft_out jaxpr length num_carry num_consts reverse unroll"),
    **_each("scatter scatter-add", f"{_INDEXING} update_consts update_jaxpr"),
    **_each("slice", "limit_indices start_indices strides"),
    **_each("sort", "dimension is_stable num_keys"),
    **_each("split", "axis sizes"),
    **_each("stack unstack", "axis"),
    **_each("tile", "reps"),
    **_each("transpose", "permutation"),
    **_each("triangular_solve", "conjugate_a left_side lower transpose_a unit_diagonal"),
}
_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def check_known(primitives: set[str]) -> None:
    if unknown := primitives.difference(_KNOWN):
        raise TooGeneral(f"the primitive {min(unknown)}")


def _asks_for_nothing(name: str, value: Any) -> bool:
    if name in ("sharding", "out_sharding"):
        return value is None or not any(value.spec)
    return name == "out_dtype" and value is None


def understood(eqn: Any) -> dict[str, Any]:
    """The parameters of an equation, without those that ask for nothing.

    Raises:
        TooGeneral: The primitive or one of its parameters is not known.
    """
    primitive = eqn.primitive.name
    check_known({primitive})
    params = {name: x for name, x in eqn.params.items() if not _asks_for_nothing(name, x)}
    if unknown := params.keys() - _KNOWN[primitive]:
        raise TooGeneral(f"{primitive} with {', '.join(sorted(unknown))}")
    if "mode" in params and params["mode"].name not in _MODES:
        raise TooGeneral(f"{primitive} with the mode {params['mode']}")
    return params
