"""A model's state in a market of another size, with the same adopters and active users."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiff.errors import JaxdiffError
from jaxdiff.models.arrays import reassembled
from jaxdiff.models.base import Array, Model, Params, State
from jaxdiff.models.parameters import Size

_Rule = Callable[[Array, Array], Array]  # a value of the state, and the old size over the new
_RULES: tuple[_Rule, ...] = (
    lambda people, _: people,
    lambda share, ratio: share * ratio,
    lambda log_share, ratio: log_share + jnp.log(ratio),
)
_PROBE = 0.2  # a value that any parameter and any state can take
_SAME = 1e-4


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
