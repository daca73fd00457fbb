"""What every input that is learnt from data has: a pytree's form, and a bootstrap."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from simjax import random
from simjax._src.inputs.observations import Order

DRAWS = "simjax draws of input"
_is_resampling = contextvars.ContextVar("is_resampling", default=False)


class Input:
    """A pytree whose leaves are the attributes in `_leaves`. The first is its observations."""

    _leaves: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()
    _owner: int | None = None  # of a resample: its place among the model's inputs
    _order = Order()

    def __init_subclass__(cls) -> None:
        static = (*cls._static, "_owner")

        def flatten(own: Input) -> tuple:
            return [vars(own)[x] for x in cls._leaves], tuple(getattr(own, x) for x in static)

        def unflatten(fixed: tuple, leaves: Any) -> Input:
            own = object.__new__(cls)
            vars(own).update(zip((*cls._leaves, *static), (*leaves, *fixed), strict=True))
            return own

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _resamples(self, count: int, generator: np.random.Generator) -> Any:
        """Arrays with a row for the estimate, and then one for each of `count` resamples."""
        raise NotImplementedError

    def _changes(self, resamples: Any, row: Any) -> dict[str, Any]:
        """The attributes that differ in one of those rows."""
        raise NotImplementedError

    def _at(self, resamples: Any, row: Any, owner: int) -> "Input":
        own = jax.tree.map(lambda leaf: leaf, self)
        vars(own).update(self._changes(resamples, row), _owner=owner)
        return own

    def _levels(self, key: Any, shape: Any) -> Any:
        """Uniform draws for a resample, under a name by which `uncertainty` counts them."""

        def mark(levels: Any) -> Any:
            return levels + 0

        mark.__name__ = f"{DRAWS} {self._owner}"
        return jax.jit(mark)(random.uniform(key, shape=shape))

    def _check_reach(self) -> None:
        if _is_resampling.get() and self._owner is None:
            raise TypeError(
                "The model uses a law from sj.inputs that is not among its data, so its error "
                "would be missed. Pass it in, as in jax.tree_util.Partial(model, law)."
            )


@contextlib.contextmanager
def resampling() -> Iterator[None]:
    """A context in which it is an error to use an input that has not been resampled."""
    token = _is_resampling.set(True)
    try:
        yield
    finally:
        _is_resampling.reset(token)
