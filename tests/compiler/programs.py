"""Writing seeded random programs over the whole table of rules.

Every float that a program goes on with is a small multiple of a quarter, NaN, an infinity or -0.
Sums and products of those are exact, so both back ends take the same branches.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special

import simjax as sj

ROWS = 70  # more than one set of lanes, and not an integer of them
SIZES = [0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 7, 13, 13, 20]


@jax.custom_jvp
def snap(x):
    return jnp.where(jnp.isfinite(x), jnp.floor(jnp.clip(x, -8, 8) * 4 + 0.37) / 4, x)


snap.defjvps(lambda tangent, result, x: tangent)


def numbers(generator, shape, dtype):
    """Small values, and a few awkward ones."""
    dtype, share = np.dtype(dtype), generator.choice([0, 0.03, 0.2])
    if dtype.kind == "b":
        return np.asarray(generator.random(shape) < 0.5)
    if dtype.kind == "f":
        usual = generator.integers(-16, 17, shape) / 4
        awkward = generator.choice([np.nan, np.inf, -np.inf, -0.0], shape)
    else:
        usual, limits = np.asarray(generator.integers(-3, 9, shape)).astype(dtype), np.iinfo(dtype)
        awkward = generator.choice(
            np.array([limits.min, limits.max, 31, 32, 64, 100], dtype), shape
        )
    return np.where(generator.random(shape) < share, awkward, usual).astype(dtype)


class Writer:
    """Applies random operations to a pool of arrays, as JAX traces it."""

    def __init__(self, generator, pool, key, depth=0):
        self.random, self.pool, self.key, self.depth = generator, list(pool), key, depth
        self.real, self.whole = jnp.result_type(float), jnp.result_type(int)

    def among(self, *options):
        return options[self.random.integers(len(options))]

    def shape(self, least=0, rank=None):
        rank = self.among(0, 1, 1, 1, 2, 2, 3) if rank is None else rank
        shape = tuple(max(self.among(*SIZES), least) for _ in range(rank))
        return shape if math.prod(shape) <= 150 else self.shape(least, rank)

    def dtype(self):
        narrow = self.among(jnp.int8, jnp.uint8, jnp.int16, jnp.uint32, jnp.float32, jnp.int32)
        return self.among(self.real, self.real, self.whole, bool, narrow)

    def take(self, dtype=None, shape=None, *, full=False):
        """An array of the pool, most often a recent one, made to fit; if `full`, with entries."""
        found = self.pool[-1 - min(self.random.geometric(0.35) - 1, len(self.pool) - 1)]
        if shape is None and full and not (found.ndim and found.size):
            shape = self.shape(1, self.among(1, 1, 2))
        if shape is not None and found.shape != shape:
            alike = [each for each in self.pool if each.shape == shape]
            if alike:
                found = self.among(*alike)
            elif found.size:
                found = jnp.resize(found, shape)
            else:
                found = jnp.asarray(numbers(self.random, shape, found.dtype))
        if dtype is None or found.dtype == dtype:
            return found
        converted = lax.convert_element_type(found, dtype)
        return snap(converted) if converted.dtype.kind == "f" else converted

    def index(self, shape=()):
        return self.take(self.among(self.whole, self.whole, jnp.int8, jnp.uint32), shape)

    def axis(self, array):
        return int(self.random.integers(array.ndim))

    def fresh_key(self):
        self.key, own = jax.random.split(self.key)
        return own

    def write(self, count):
        for _ in range(count):
            kinds = OPERATIONS + (CONTROL if self.depth < 2 else [])
            found = self.among(*kinds)(self)
            found = found if isinstance(found, list | tuple) else [found]
            self.pool += (snap(x) if x.dtype.kind == "f" and self.rounds else x for x in found)
            self.rounds = False

    rounds = False

    def inexact(self, found):
        self.rounds = True
        return found

    def nested(self, given, key, like):
        """A body, whose results are like these arrays, and are often updates of the given ones."""
        inner = Writer(self.random, [*self.pool[-3:], *given], key, self.depth + 1)
        inner.write(self.among(0, 1, 1, 2, 3))
        updates = [updated(inner, each) if inner.among(True, False) else None for each in like]
        results = [
            inner.take(each.dtype, each.shape) if update is None else update
            for each, update in zip(like, updates, strict=True)
        ]
        return results, inner


def updated(w, like):
    own = [each for each in w.pool if (each.shape, each.dtype) == (like.shape, like.dtype)]
    if not (own and like.ndim and like.size):
        return None
    old = w.among(*own)
    new = old.at[w.index()].set(w.take(old.dtype, old.shape[1:]))
    return jnp.where(w.take(bool, ()), new, old) if w.among(True, False, False) else new


def names(text, module=lax):
    return [getattr(module, name) for name in text.split()]


EXACT = names("neg abs sign floor ceil round is_finite stop_gradient")
SMOOTH = names(
    "exp exp2 expm1 log log1p sqrt rsqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh "
    "acosh atanh logistic erf erfc erf_inv square"
)
POSITIVE = names("lgamma digamma bessel_i0e bessel_i1e")
COMPARISONS = names("lt le gt ge eq ne")
ON_INTEGERS = names(
    "add sub mul div rem max min bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical "
    "shift_right_arithmetic"
)


def tame(x):
    """Finite and above zero."""
    return jnp.where(jnp.isfinite(x), abs(x), 1) + 0.25


def unary(w):
    x = w.take(w.real)
    return w.among(
        lambda: w.among(*EXACT)(x),
        lambda: w.inexact(w.among(*SMOOTH)(x)),
        lambda: w.inexact(w.among(*SMOOTH)(x)),
        lambda: w.inexact(w.among(*POSITIVE)(tame(x))),
        lambda: w.inexact(x ** w.among(0, 2, 3, -1, -2, 0.5)),
        lambda: lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN),
        lambda: w.take(w.dtype()),
    )()


def binary(w):
    x = w.take(w.real)
    y = w.take(w.real, w.among(x.shape, x.shape, ()))
    return w.among(
        lambda: w.inexact(w.among(*names("add sub mul div rem pow atan2"))(x, y)),
        lambda: w.inexact(w.among(*names("add sub mul"))(x, y)),
        lambda: w.among(lax.max, lax.min, *COMPARISONS)(x, y),
        lambda: lax.clamp(w.take(w.real, x.shape), x, w.take(w.real, x.shape)),
        lambda: jnp.where(w.take(bool, x.shape), x, y),
        lambda: lax.select_n(w.take(jnp.int32, x.shape) % 3, x, -x, w.take(w.real, x.shape)),
        lambda: lax.nextafter(lax.stop_gradient(tame(x)), lax.stop_gradient(y)) > tame(x),
    )()


def special_function(w):
    x = tame(w.take(w.real, w.among((), (3,), (7,))))
    a = tame(w.take(w.real, x.shape))
    return w.inexact(
        w.among(
            lambda: w.among(lax.igamma, lax.igammac)(a, x),
            lambda: lax.betainc(*lax.stop_gradient((a, x)), x / 9),
            lambda: special.zeta(lax.stop_gradient(a) + 1, x),
            lambda: special.polygamma(w.among(1, 2), x),
        )()
    )


def integers(w):
    x = w.take(w.among(w.whole, jnp.int32, jnp.uint32, jnp.int8, jnp.uint16))
    y, flags = w.take(x.dtype, x.shape), w.take(bool, x.shape)
    return w.among(
        lambda: w.among(*ON_INTEGERS, *COMPARISONS)(x, y),
        lambda: w.among(*ON_INTEGERS)(x, x.dtype.type(w.among(0, 1, 3, 7, 40))),
        lambda: w.among(*names("bitwise_not population_count clz sign neg"), abs)(x),
        lambda: w.among(*names("bitwise_and bitwise_or bitwise_xor max lt"))(flags, y > 0),
        lambda: lax.bitcast_convert_type(x, jnp.uint8),
        lambda: lax.bitcast_convert_type(w.take(jnp.uint8, (*x.shape, 4)), jnp.int32),
        lambda: x**3,
    )()


def shapes(w):
    x = w.take(full=w.among(True, True, False))
    if not x.ndim:
        return jnp.broadcast_to(x, w.shape())
    axis, order = w.axis(x), tuple(w.random.permutation(x.ndim).tolist())
    cut = int(w.random.integers(x.shape[axis] + 1))
    padding = [(w.among(0, 1, 2), w.among(-1, 0, 2), w.among(0, 0, 1)) for _ in x.shape]
    small = x.size <= 40
    return w.among(
        lambda: x.transpose(order),
        lambda: x.reshape(x.shape[::-1]),
        lambda: lax.reshape(x, (x.size,), order),
        lambda: jnp.expand_dims(x, axis),
        lambda: jnp.flip(x, axis),
        lambda: lax.slice_in_dim(x, cut // 2, max(cut, cut // 2), w.among(1, 2), axis),
        lambda: jnp.split(x, [cut], axis),
        lambda: jnp.roll(x, cut, axis),
        lambda: list(jnp.unstack(x, axis=axis))[:2] or x,
        lambda: jnp.concatenate([x, w.take(x.dtype, x.shape)], axis) if small else x,
        lambda: jnp.stack([x, w.take(x.dtype, x.shape)], w.among(0, -1)) if small else x,
        lambda: jnp.tile(x, 2) if small else x,
        lambda: jnp.repeat(x[..., None], 3, -1) if small else x,
        lambda: lax.pad(x, w.take(x.dtype, ()), padding) if small and x.size else x,
        lambda: lax.broadcasted_iota(w.whole, x.shape, axis),
        lambda: jnp.asarray(numbers(w.random, x.shape, w.dtype())),
    )()


def reductions(w):
    x = w.take(w.among(w.real, w.real, w.whole), full=True)
    axis, backwards = w.axis(x), w.among(False, False, True)
    axes, any_size = w.among(axis, axis, None, (0, -1)[: x.ndim]), w.take(w.real)
    window = tuple(w.among(1, 2, 3) for _ in x.shape)
    finite = tame(x.astype(w.real))
    return w.among(
        lambda: w.inexact(w.among(jnp.sum, jnp.max, jnp.min)(x, axes)),
        lambda: w.inexact(any_size.sum(0 if any_size.ndim else None)),
        lambda: w.inexact(jnp.prod(jnp.clip(x, -1, 1), axes)),
        lambda: w.among(jnp.any, jnp.all)(x > 0, axes),
        lambda: jnp.bitwise_xor.reduce(x.astype(int), axis),
        lambda: w.among(jnp.argmin, jnp.argmax)(x, axis),
        lambda: w.inexact(w.among(lax.cumsum, lax.cummax, lax.cummin)(x, axis, backwards)),
        lambda: w.inexact(lax.cumprod(jnp.clip(finite, 0, 1), axis, backwards)),
        lambda: w.inexact(lax.cumlogsumexp(finite, axis, backwards)),
        lambda: w.inexact(jax.nn.softmax(finite, axis)),
        lambda: w.inexact(lax.reduce_window(finite, 0.0, lax.add, window, window[::-1], "SAME")),
    )()


def indexing(w):
    x = w.take(full=True)
    axis, sizes = w.axis(x), [int(w.random.integers(1, size + 1)) for size in x.shape]
    starts = [w.take(w.whole, ()) for _ in x.shape]
    places = (w.index(w.among((), (), (3,), (6,))),)
    at, mode = w.among(places, (..., *places), places * x.ndim), w.among("clip", "fill", None)
    part = jax.eval_shape(lambda: x[at]).shape
    # Which of two writes to one place wins is not defined.
    changes = ["add", "min", "max"] if places[0].ndim else ["set", "set", "add", "multiply", "max"]
    change = "max" if x.dtype == bool else w.among(*changes)
    options = {"mode": mode, "unique_indices": not places[0].ndim}
    return w.among(
        lambda: lax.dynamic_slice(x, starts, sizes),
        lambda: lax.dynamic_update_slice(x, w.take(x.dtype, tuple(sizes)), starts),
        lambda: x.at[at].get(mode=mode),
        lambda: w.inexact(getattr(x.at[at], change)(w.take(x.dtype, part), **options)),
        lambda: w.inexact([getattr(x.at[at], change)(w.take(x.dtype, part), **options), x[at]]),
        lambda: lax.stop_gradient(x).at[starts[0]].apply(jnp.sign) if x.dtype != bool else x,
        lambda: jnp.take_along_axis(x, w.take(w.whole, x.shape), axis, mode="clip"),
    )()


def sorting(w):
    x = w.take(w.among(w.real, w.real, w.whole, jnp.uint32), full=True)
    axis, other = w.axis(x), w.take(shape=x.shape)
    plain = jnp.where(x == x, x, 0) + 1  # the sign of a NaN or a zero would order it for top_k
    return w.among(
        lambda: jnp.sort(x, axis),
        lambda: jnp.argsort(x, axis, descending=w.among(True, False)),
        lambda: lax.sort((x, other), axis, num_keys=w.among(1, 2)),
        lambda: lax.top_k(plain, min(w.among(1, 2, 5), x.shape[-1])),
        lambda: jnp.searchsorted(jnp.sort(x.ravel()), w.take(x.dtype), w.among("left", "right")),
    )()


def matrices(w):
    a, b, c = w.shape(w.among(0, 1, 1), 3)
    dtype, batch = w.among(w.real, w.real, w.whole), w.among(1, 2)
    size = w.among(1, 2, 3, 5)
    square = tame(w.take(w.real, (size, size))) / 16
    definite = square + square.T + 8 * jnp.eye(size)
    options = {name: w.among(True, False) for name in ("lower", "unit_diagonal")}
    return w.inexact(
        w.among(
            lambda: w.take(dtype, (a, b)) @ w.take(dtype, w.among((b, c), (b,))),
            lambda: w.take(dtype, (a,)) @ w.take(dtype, (a,)),
            lambda: jnp.einsum(
                "nba,cnb->anc", *map(w.take, [dtype] * 2, [(batch, b, a), (c, batch, b)])
            ),
            lambda: jnp.linalg.cholesky(definite),
            lambda: linalg.solve_triangular(definite, square, w.among(0, 1), **options),
            lambda: jnp.linalg.solve(definite, square[0]),
            lambda: jnp.linalg.qr(definite)[1] / 8,
        )()
    )


def draws(w):
    key, shape = w.fresh_key(), w.shape()
    keys = jax.random.split(key, 5)
    return w.among(
        lambda: jax.random.bits(key, shape, w.among(jnp.uint32, jnp.uint8)),
        lambda: jax.random.randint(jax.random.fold_in(key, w.take(jnp.int32, ())), shape, -3, 9),
        lambda: jax.random.key_data(keys[w.index()]),
        lambda: jax.random.key_data(jax.random.key(w.take(w.whole, ()))),
        lambda: jax.vmap(lambda own: sj.random.bernoulli(own, 0.5, shape=3))(keys),
        lambda: [sj.random.uniform(own, shape=shape) < 0.5 for own in keys[: w.among(1, 2, 3)]],
        lambda: [sj.random.uniform(own, shape=(7, 3)) < 0.5 for own in keys[:2]],
    )()


def carry_of(w):
    return [w.take(full=w.among(True, False)) for _ in range(w.among(1, 2, 3))]


def scan(w):
    length = w.among(0, 1, 2, 3, 5, 7, 13)
    rows = [w.take(shape=(length, *w.among((), (), (2,), (5,)))) for _ in range(w.among(0, 1, 2))]

    def step(carry, given):
        results, inner = w.nested([*given[0], *carry], given[1], carry)
        return results, [inner.take(shape=w.among((), (3,), (5,))), *carry[: w.among(0, 0, 1)]]

    keys = jax.random.split(w.fresh_key(), length)
    last, stacked = lax.scan(step, carry_of(w), (rows, keys), reverse=w.among(False, False, True))
    return [*(each for each in stacked if each.size <= 300), *last]


def while_loop(w):
    def run(count, start):
        def step(carry):
            key, own = jax.random.split(carry[1])
            return carry[0] + 1, key, w.nested(carry[2], own, carry[2])[0]

        return lax.while_loop(lambda carry: carry[0] < count % 4, step, (0, key, start))[2]

    key, start = w.fresh_key(), carry_of(w)
    if w.among(True, False, False, False):  # under the model's own vmap
        return jax.vmap(run, (0, None))(w.take(w.whole, (w.among(2, 5),)), start)[:1]
    return run(w.take(w.whole, ()), start)


def cond(w):
    key, given = w.fresh_key(), carry_of(w)
    branches = [lambda own: w.nested(own, key, own)[0] for _ in range(w.among(2, 2, 3))]
    return lax.switch(w.take(jnp.int32, ()) % 4 - w.among(0, 1), branches, given)


def call(w):
    key, given, wrap = w.fresh_key(), carry_of(w), w.among(jax.jit, jax.checkpoint)
    return wrap(lambda own: w.nested(own, key, own)[0])(given)


OPERATIONS = [
    unary,
    unary,
    binary,
    binary,
    binary,
    integers,
    shapes,
    shapes,
    reductions,
    reductions,
]
OPERATIONS += [indexing, indexing, indexing, sorting, matrices, draws]
OPERATIONS += [lambda w: w.among(special_function, unary, binary, integers)(w)]
CONTROL = [scan, scan, while_loop, cond, cond, call]


def program(seed, length):
    """A function of a key and some arrays; those, with a row for each lane or not; and which."""
    generator = np.random.default_rng(seed)
    writer = Writer(generator, [], None)
    mapped = [True, False, False, True, True, True]
    dtypes = [writer.real, writer.whole, writer.whole, writer.real, writer.real]
    arrays = [
        numbers(generator, (ROWS,) * flag + writer.shape(1), dtype)
        for flag, dtype in zip(mapped[1:], dtypes, strict=True)
    ]

    def run(key, *given):
        writer = Writer(generator, generator.permutation(np.fromiter(given, object)), key)
        writer.write(length)
        kept = [each for each in writer.pool[len(given) : -2] if generator.random() < 0.3]
        return [*kept, *writer.pool[-2:]]

    words = generator.integers(2**32, size=(ROWS, 2), dtype=np.uint32)
    return run, [words, *arrays], mapped
