"""Calling a model's methods, and holding what they return to the contract."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.errors import JaxdiffError, listing
from jaxdiff.models.arrays import reassembled
from jaxdiff.models.base import Array, Model, Outputs, Params, State
from jaxdiff.models.parameters import Size

_TOTALLED = ("adopters", "active")

_Rule = Callable[[Array, Array], Array]  # a value of the state, and the old size over the new
_RULES: tuple[_Rule, ...] = (
    lambda people, _: people,
    lambda share, ratio: share * ratio,
    lambda log_share, ratio: log_share + jnp.log(ratio),
)
_PROBE = 0.2  # a value that any parameter and any state can take
_SAME = 1e-4


def initial_state(model: Model, par: Params) -> State:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model.initial(par))


def rates(model: Model, t: Any, state: State, par: Params) -> State:
    """The field, in the state's own structure."""
    given = model.field(t, state, par)
    slopes = jax.tree.leaves(given)
    leaves = jax.tree.leaves(state)
    structures = {jax.tree.structure(given), jax.tree.structure(state)}
    if len(structures) > 1 and len(slopes) == len(leaves) > 1:
        _refuse_swapped_rates(model, model.initial(par), given)
    if list(map(jnp.shape, slopes)) != list(map(jnp.shape, leaves)):
        raise JaxdiffError(
            f"{type(model).__name__}.field must return one rate for each value that initial returns."
        )
    return jax.tree.unflatten(jax.tree.structure(state), [jnp.asarray(slope, float) for slope in slopes])


def jump_times(model: Model, par: Params) -> Array | None:
    jumps = model.jumps(par)
    times = None if jumps is None else jnp.ravel(jnp.asarray(jumps, float))
    return None if times is None or not len(times) else times


def outputs_of(model: Model, t: Array, state: State, par: Params) -> Outputs:
    outputs = model.outputs(t, state, par)
    if not isinstance(outputs, Mapping) or "adopters" not in outputs:
        raise JaxdiffError(f"{type(model).__name__}.outputs must return a dict that holds 'adopters'.")
    return {name: jnp.asarray(value) for name, value in outputs.items()}


def by_series(model: Model, outputs: Outputs, members: int) -> Outputs:
    """Each output with one value for each series.

    One with a value for each group becomes name_1, name_2 and so on. Adopters and users also get their total.
    """
    found = {}
    for name, value in outputs.items():
        value = jnp.asarray(value, float)
        per_series = model.joint and value.shape[:1] == (members,)
        groups = (
            value.reshape(members, -1)
            if per_series
            else jnp.broadcast_to(value.ravel()[None], (members, value.size))
        )
        if groups.shape[1] == 1 or name in _TOTALLED:
            found[name] = groups[:, 0] if groups.shape[1] == 1 else groups.sum(axis=1)
        for i, place in enumerate(np.ndindex(value.shape[per_series:]) if groups.shape[1] > 1 else ()):
            found["_".join([name, *(str(index + 1) for index in place)])] = groups[:, i]
    return found


def everything_computed(model: Model, t: Array, par: Params) -> tuple[Any, ...]:
    """All of the model's methods at once, to be traced."""
    formula = model.closed_form(t, par)
    has_field = type(model).field is not Model.field
    start = initial_state(model, par)
    # The state must not be a constant, or what the methods do with it would be worked out and lost.
    state = jax.tree.map(lambda leaf: leaf + t, start if formula is None else formula)
    slopes = model.field(t, jax.tree.map(lambda leaf: leaf + t, start), par) if has_field else None
    return formula, start, slopes, model.outputs(t, state, par), jump_times(model, par), model.derived(par)


def digest(traced: Any, *facts: Any) -> str:
    """Of a traced computation with its constants, and of any other facts."""
    found = hashlib.sha256(f"{traced}{facts}".encode())
    for constant in _constants(traced):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", np.dtype(float)), jax.dtypes.prng_key)
        found.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return found.hexdigest()


def _constants(traced: Any) -> list[Any]:
    """Those of nested computations too, and the arrays that printing abbreviates."""
    found = list(getattr(traced, "consts", ()))
    program = getattr(traced, "jaxpr", traced)
    for variables in (program.outvars, *(equation.invars for equation in program.eqns)):
        found += [each.val for each in variables if hasattr(each, "val")]
    for equation in program.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else [value]:
                found += _constants(inner) if hasattr(getattr(inner, "jaxpr", inner), "eqns") else []
    return found


def _refuse_swapped_rates(model: Model, state: State, slopes: State) -> None:
    """JAX pairs leaves by position and sorts a dict's keys, so unlike containers can be mismatched."""
    ours = _leaf_names(state)
    theirs = _leaf_names(slopes)
    if any(ours) and any(theirs):
        # "dS" is the rate of "S", provided that it is nobody else's.
        safe = all(
            rate == own or [name for name in ours if name.lower() in rate.lower() and name] == [own]
            for own, rate in zip(ours, theirs)
        )
    else:
        safe = _written_in_order(state) and _written_in_order(slopes)
    if not safe:
        wanted = listing(map(repr, ours)) if any(ours) else "unnamed values"
        given = listing(map(repr, theirs)) if any(theirs) else "unnamed values"
        raise JaxdiffError(
            f"{type(model).__name__}.initial returns {wanted}, but field returns {given}, so the rates "
            f"could be swapped. Return the same kind of container from both, with the same keys."
        )


def _leaf_names(tree: State) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [
        ".".join(str(getattr(key, "key", getattr(key, "name", ""))) for key in path).strip(".")
        for path in paths
    ]


def _written_in_order(tree: State) -> bool:
    if isinstance(tree, Mapping):
        return (type(tree) is not dict or list(tree) == sorted(tree)) and all(
            map(_written_in_order, tree.values())
        )
    return not isinstance(tree, list | tuple) or all(map(_written_in_order, tree))


# A model's state in a market of another size, with the same adopters and active users.


def market_sizes(model: Model) -> list[str]:
    return [name for name, each in model.parameters.items() if isinstance(each, Size) and each.ceiling]


def resized(model: Model, state: State, before: Params, after: Params) -> State:
    own = model.resized(state, before, after)
    return _by_rule(_rule_for(model, state, before), model, state, before, after) if own is None else own


def _by_rule(rule: _Rule, model: Model, state: State, before: Params, after: Params) -> State:
    sizes = market_sizes(model)
    ratio = jnp.asarray(sum(before[name] for name in sizes) / sum(after[name] for name in sizes))
    return jax.tree.map(lambda leaf: rule(leaf, jnp.broadcast_to(ratio, jnp.shape(leaf))), state)


def _rule_for(model: Model, state: State, par: Params) -> _Rule:
    """The first rule that keeps a made-up state's outputs, when each size grows by a factor of its own."""
    with jax.ensure_compile_time_eval():
        state, values = jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), _PROBE), (state, vars(par)))
        before = Params(**reassembled(model.arrays, values))
        larger = {}
        for place, name in enumerate(market_sizes(model), 2):
            larger[name] = values[name] * (place + np.arange(values[name].size).reshape(values[name].shape))
        after = Params(**reassembled(model.arrays, values | larger))
        wanted = _levels(model, state, before)
        for rule in _RULES:
            with suppress(ValueError):  # the state may not be laid out by series
                found = _levels(model, _by_rule(rule, model, state, before, after), after)
                if np.allclose(found, wanted, rtol=_SAME):
                    return rule
    raise JaxdiffError(
        f"{type(model).__name__}'s state does not simply count people or shares, so it is not known how it "
        "changes with the market's size. Give the model a method resized(self, state, before, after)."
    )


def _levels(model: Model, state: State, par: Params) -> np.ndarray:
    outputs = model.outputs(jnp.ones(()), state, par)
    return np.concatenate([np.ravel(outputs[name]) for name in ("adopters", "active") if name in outputs])
