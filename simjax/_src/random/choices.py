"""Coin flips, and choices among categories or rows of data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from simjax._src.random.law import Law, Requirement, Shape, above, draw, real_array
from simjax._src.random.stream import Level, standard_exponential
from simjax._src.util.arrays import narrowed
from simjax._src.util.threefry import Words, high_word

_FEW_CATEGORIES = 32

BERNOULLI = Law(
    "bernoulli",
    ("p",),
    (Requirement("p", "from 0 to 1", lambda p: (p >= 0) & (p <= 1)),),
    quantile=lambda level, p: level.above < p,
    log_density=lambda success, p: jnp.log(jnp.where(success, p, 1 - p)),
    cdf=lambda value, p: (value >= 0) * (1 - p) + (value >= 1) * p,
    survival=lambda value, p: (value < 0) * (1 - p) + (value < 1) * p,
    weak={"p": lambda success, spare, p: (1, True, False)},
    full_support=lambda p: (p > 0) & (p < 1),
    kind=bool,
)


def _one_given(function: str, name: str, value: Any, logits: Any) -> bool:
    """Whether that is the logits."""
    if (value is None) == (logits is None):
        raise TypeError(f"sj.random.{function}: give either {name} or logits.")
    return value is None


def bernoulli(key: Any, p: Any = None, *, logits: Any = None, shape: Shape = ()) -> Array:
    """Draw True with probability `p`, or with the log odds `logits`; and False otherwise.

    Returns:
        An array of bools.

    >>> import simjax as sj
    >>> bool(sj.random.bernoulli(0, 1.0))
    True
    """
    if _one_given("bernoulli", "p", p, logits):
        p = jax.nn.sigmoid(1.0 * real_array("bernoulli", "logits", logits))
    return draw(BERNOULLI, key, shape, p)


def _geometric_quantile(level: Level, p: Array) -> Array:
    return jnp.maximum(jnp.ceil(standard_exponential(level) / -jnp.log1p(-p)), 1)


GEOMETRIC = Law(
    "geometric",
    ("p",),
    # The lower limit keeps draws inside 32-bit integers.
    (Requirement("p", "from 1e-7 to 1", lambda p: (p >= 1e-7) & (p <= 1)),),
    quantile=_geometric_quantile,
    log_density=lambda tries, p: special.xlog1py(tries - 1, -p) + jnp.log(p),
    cdf=above(0, lambda tries, p: -jnp.expm1(special.xlog1py(tries, -p))),
    survival=above(0, lambda tries, p: jnp.exp(special.xlog1py(tries, -p)), 1),
    weak={"p": lambda tries, spare, p: (1 / p, tries, tries + _geometric_quantile(spare, p))},
    full_support=lambda p: p < 1,
    kind=int,
)


def geometric(key: Any, p: Any, *, shape: Shape = ()) -> Array:
    """Draw the number of tries up to and including the first success: 1, 2, and so on.

    Returns:
        An array of integers.

    >>> import simjax as sj
    >>> int(sj.random.geometric(0, 1.0))
    1
    """
    return draw(GEOMETRIC, key, shape, p)


def _entry(table: Array, index: Array) -> Array:
    """For each draw, the entry of its own table at its index."""
    return jnp.take_along_axis(table, index[None].astype(int), axis=0, mode="clip")[0]


def _categorical_quantile(level: Level, weights: Array) -> Array:
    # Sums in another order round otherwise, which must not open a gap for a weight of 0.
    running = lax.cummax(jnp.where(weights > 0, jnp.cumsum(lax.stop_gradient(weights), 0), 0))
    target = level.below * running[-1]
    index = jnp.zeros(target.shape, jnp.int32)
    if len(weights) <= _FEW_CATEGORIES:
        return sum((running[place] < target for place in range(len(weights) - 1)), index)

    def narrow(stride: Any, index: Array) -> Array:
        return jnp.where(_entry(running, index + stride - 1) < target, index + stride, index)

    strides = 2 ** np.arange(len(weights).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(lambda index, stride: (narrow(stride, index), None), index, strides)[0]


def _categories(weights: Array) -> Array:
    return jnp.arange(len(weights)).reshape((-1,) + (1,) * (weights.ndim - 1))


CATEGORICAL = Law(
    "categorical",
    ("probabilities",),
    (
        Requirement(
            "probabilities",
            "finite, at least 0 and not all 0",
            lambda weights: ((weights >= 0) & (weights < np.inf)).all(0) & (weights > 0).any(0),
        ),
    ),
    quantile=_categorical_quantile,
    log_density=lambda index, weights: jnp.log(_entry(weights, index) / weights.sum(0)),
    kind=int,
    cdf=lambda index, weights: ((_categories(weights) <= index) * weights).sum(0) / weights.sum(0),
    survival=lambda index, weights: (
        ((_categories(weights) > index) * weights).sum(0) / weights.sum(0)
    ),
    weak={
        "probabilities": lambda index, spare, weights: (
            1 / weights.sum(0),
            _categories(weights),
            index,
        )
    },
    full_support=lambda weights: (weights > 0).all(0),
    table_axes=1,
)


def categorical(
    key: Any, probabilities: Any = None, *, logits: Any = None, shape: Shape = ()
) -> Array:
    """Draw an integer index into the last axis of `probabilities`, which is divided by its sum.

    Or give their logarithms, up to a constant, as `logits`. Minus infinity rules a category out.

    Returns:
        An array of integers.

    >>> import simjax as sj
    >>> int(sj.random.categorical(0, [0.0, 0.0, 1.0]))
    2
    """
    if _one_given("categorical", "probabilities", probabilities, logits):
        probabilities = jax.nn.softmax(1.0 * real_array("categorical", "logits", logits))
    return draw(CATEGORICAL, key, shape, probabilities)


def _row_count(blocks: Array, rest: Array) -> Array:
    return (blocks.astype(jnp.uint32) << 16) + rest.astype(jnp.uint32)


def _row_at(words: Words, blocks: Array, rest: Array) -> Array:
    """The row count times a 64-bit fraction, rounded down: even for any number of rows."""
    rows, (high, low) = _row_count(blocks, rest), words
    fraction = high * rows
    return high_word(high, rows) + (fraction + high_word(low, rows) < fraction)


# The number of rows is `blocks * 65536 + rest`, since float32 cannot hold every count.
ROW = Law(
    "resample",
    ("blocks", "rest"),
    (Requirement("rest", "at least 0", lambda blocks, rest: rest >= 0),),
    quantile=lambda level, *size: jnp.ceil(level.below * _row_count(*size)) - 1,
    log_density=lambda row, *size: -jnp.log(jnp.broadcast_to(_row_count(*size), row.shape)),
    cdf=lambda row, *size: jnp.clip((row + 1) / _row_count(*size), 0, 1),
    sampler=lambda stream, *size: _row_at(stream.words(), *size),
    at_words=_row_at,
    kind=int,
)


def resample(key: Any, data: Any, weights: Any = None, *, shape: Shape = ()) -> Any:
    """Draw rows of your own data, with replacement: the bootstrap (Efron 1979).

    Choose it when past observations stand in for a law. `data` is an array, or a dict or other
    pytree of arrays with equally many rows, from which the same rows are taken. A DataFrame counts
    as the dict of its columns. `weights` makes some rows likelier than others.

    Returns:
        The drawn rows, in the containers of `data`.

    >>> import numpy as np
    >>> import simjax as sj
    >>> sales = {"price": np.array([9.0, 10.0, 12.0]), "units": np.array([31.0, 25.0, 14.0])}
    >>> sj.random.resample(0, sales, shape=30)["units"].shape
    (30,)
    """
    if hasattr(data, "columns"):  # a table, whose columns keep their names
        data = {name: data[name] for name in data.columns}
    columns = jax.tree.map(_column, data, is_leaf=_is_list_of_numbers)
    lengths = sorted({len(column) if column.ndim else 0 for column in jax.tree.leaves(columns)})
    if len(lengths) != 1 or lengths[0] == 0:
        raise ValueError(
            "sj.random.resample: data must be arrays with the same number of rows, at least one, "
            f"but its row counts are {lengths}."
        )
    if weights is None:
        rows = draw(ROW, key, shape, *divmod(lengths[0], 2**16))
    elif real_array("resample", "weights", weights).shape == (lengths[0],):
        rows = categorical(key, weights, shape=shape)
    else:
        raise ValueError(
            f"sj.random.resample: give {lengths[0]} weights, one for each row of data."
        )
    return jax.tree.map(lambda column: column[rows], columns)


def _column(given: Any) -> Array:
    if isinstance(given, jax.Array):
        return given
    array = real_array("resample", "data", given)
    return jnp.asarray(narrowed("sj.random.resample: data", array))


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))
