"""A user's alternatives: read, stacked, and simulated through the engine."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from simjax._src.engine.host import Mixer
from simjax._src.engine.plan import model_range
from simjax._src.model.callbacks import learn_outputs
from simjax._src.model.causes import causes
from simjax._src.model.objective import output_place
from simjax._src.model.program import Model, as_arrays, replication_key, trace
from simjax._src.model.ranges import Range
from simjax._src.model.underflow import refuse_underflow
from simjax._src.selection.limits import Limits
from simjax._src.selection.tally import Source
from simjax._src.util import formatting
from simjax._src.util.keys import as_words
from simjax._src.util.labels import LabelError, aligned, labelled, labels_of

_FEWEST_TO_TELL, _FEWEST_STEPS = 20, 8


def stacked(alternatives: Any) -> Any:
    """One pytree of NumPy arrays, with the alternatives on their first axis."""
    if type(alternatives) is tuple and any(map(np.ndim, jax.tree.leaves(alternatives))):
        raise TypeError(
            "alternatives is a tuple of arrays, which could be read two ways. Give "
            "list(alternatives) if each is a decision, or list(zip(*alternatives)) if stacked."
        )
    if type(alternatives) in (list, tuple, range) and len(alternatives):
        try:
            alternatives = jax.tree.map(_stack, *alternatives)
        except LabelError:
            raise
        except (ValueError, TypeError):
            raise ValueError(
                "alternatives differ in form. Give each the same entries, with the same shapes."
            ) from None

    def as_rows(given: Any) -> np.ndarray:
        array = np.asarray(as_arrays("alternatives", given))
        return labelled(array, labels_of(given)[-1:] if array.ndim == 2 else ())

    alternatives = jax.tree.map(as_rows, alternatives)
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


def _stack(*leaves: Any) -> np.ndarray:
    labels = labels_of(leaves[0])
    return labelled(np.stack([aligned("An alternative", each, labels) for each in leaves]), labels)


def alternative(decisions: Any, place: int) -> Any:
    """One of those that are `stacked`, as users see it."""
    return jax.tree.map(lambda leaf: labelled(leaf[place].copy(), labels_of(leaf)), decisions)


def table_source(model: Model, decisions: Any, key: Any, common: bool, place: int | None) -> Source:
    """The output at `place`, or all of them. Without common keys, each alternative has a stream."""
    mixer = Mixer(model, jax.tree.map(np.asarray, decisions), as_words(key), place)

    def source(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
        streams = 0 * which if common else which + 1
        values = mixer(which, streams, indices)
        if not np.isfinite(values).all():
            bad = np.isfinite(values).reshape(len(values), -1).all(1).argmin()
            x = formatting.numbers(own := alternative(decisions, which[bad]))
            number = (int(streams[bad]) << 32) + int(indices[bad])
            raise ValueError(
                f"Alternative {which[bad]}, x={x}, "
                f"gave {values[bad]}. Leave it out, or mend the model; to see why, call sj.replay("
                f"model, x, key, index={number}).{causes(model, own, replication_key(key, number))}"
            )
        return values

    return source


def _refuse_rounded(counts: np.ndarray) -> None:
    """Whole numbers are compared as floats, which may have lost the digits in which they differ."""
    spacing = np.abs(counts).max(initial=0) * np.finfo(jax.numpy.result_type(float)).eps
    if len(counts) >= _FEWEST_TO_TELL and spacing > 2 and np.ptp(counts) < _FEWEST_STEPS * spacing:
        raise ValueError(
            f"The objective's whole numbers are near {counts[0]:.3g}, and differ by too little for "
            "float32. Subtract a constant in the model, or enable JAX's 64-bit types."
        )


def source_of(
    model: Any, decisions: Any, key: Any, objective: Any, sign: int, common: bool, constraints: Any
) -> tuple[Source, Limits | None, Callable[[], Range]]:
    """The objective times `sign`, the tests of any constraints, and a function for its range."""
    first, size = jax.tree.map(lambda leaf: leaf[0], decisions), len(jax.tree.leaves(decisions)[0])
    if objective is not None:
        learn_outputs(model, first)
    traced = trace(model, first)
    refuse_underflow(traced, first)
    place = output_place(objective, traced.program.outputs, scalar=True)
    limits = Limits(traced, place, objective, constraints, size) if constraints else None
    run = table_source(traced, decisions, key, common, None if limits else place)
    column = sum(each.size for each in jax.tree.leaves(traced.program.outputs)[:place])
    kind = np.dtype(jax.tree.leaves(traced.program.outputs)[place].dtype)

    def source(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
        values = run(which, indices)
        if kind.kind in "iu":
            _refuse_rounded(values if limits is None else values[:, column])
        if limits is None:
            return sign * values
        limits.add(which, values)
        return sign * values[:, column]

    def known() -> Range:
        return Range(*(each[column] for each in model_range(traced, first)))

    return source, limits, known
