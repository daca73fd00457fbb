"""A user's alternatives: read, stacked, and simulated through the engine."""

from typing import Any

import jax
import numpy as np

from simjax._src.engine.mixed import Mixer
from simjax._src.engine.model import as_arrays, trace
from simjax._src.engine.objective import output_place
from simjax._src.selection.tally import Source
from simjax._src.util import formatting
from simjax._src.util.keys import as_words


def stacked(alternatives: Any) -> Any:
    """One pytree of NumPy arrays, with the alternatives on their first axis."""
    if type(alternatives) is tuple and any(map(np.ndim, jax.tree.leaves(alternatives))):
        raise TypeError(
            "alternatives is a tuple of arrays, which could be read two ways. Give "
            "list(alternatives) if each is a decision, or list(zip(*alternatives)) if stacked."
        )
    if type(alternatives) in (list, tuple, range) and len(alternatives):
        try:
            alternatives = jax.tree.map(lambda *leaves: np.stack(leaves), *alternatives)
        except (ValueError, TypeError):
            raise ValueError(
                "alternatives differ in form. Give each the same entries, with the same shapes."
            ) from None
    alternatives = jax.tree.map(np.asarray, as_arrays("alternatives", alternatives))
    leaves = jax.tree.leaves(alternatives)
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "alternatives must be a list of one or more decisions, or a pytree whose arrays all "
            f"have a row for each. Its shapes are {[leaf.shape for leaf in leaves]}."
        )
    if any(np.isnan(leaf).any() for leaf in leaves):
        raise ValueError("alternatives holds NaN. Give numbers.")
    return alternatives


def source_of(
    model: Any, decisions: Any, key: Any, objective: str | None, sign: int, common: bool
) -> Source:
    """The model's outputs times `sign`. Without common keys, each alternative has a stream."""

    def decision(place: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[place], decisions)

    traced = trace(model, decision(0))
    place = output_place(objective, traced.program.outputs, scalar=True)
    mixer = Mixer(traced, decisions, as_words(key), place)

    def source(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
        streams = 0 * which if common else which + 1
        values = mixer(which, streams, indices)
        if not np.isfinite(values).all():
            bad = np.isfinite(values).argmin()
            raise ValueError(
                f"Alternative {which[bad]}, x={formatting.numbers(decision(which[bad]))}, gave "
                f"{values[bad]}. Leave it out, or mend the model; to see why, call sj.replay("
                f"model, x, key, index={(int(streams[bad]) << 32) + int(indices[bad])})."
            )
        return sign * values

    return source
