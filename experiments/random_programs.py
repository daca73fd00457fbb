"""Compare kernels with plain vmap on many seeded random programs, values and derivatives."""

import argparse
import collections
import gc
import multiprocessing
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

_BATCH = 200  # programs in a process, before XLA's code is thrown away with it
_APPEALED = "appealed"


def _compare(seed: int, with_xla: bool) -> collections.Counter:
    import jax

    from simjax._src.jaxpr import internals
    from tests.compiler.comparing import compare

    jax.config.update("jax_disable_most_optimizations", True)  # of XLA's, for speed
    gc.set_threshold(100_000, 50, 100)
    body, appealed = compare(seed, with_xla=with_xla)
    names = {each.primitive.name for each in internals.all_equations(body.jaxpr)}
    return collections.Counter([*names, *[_APPEALED] * appealed])


def _run(seeds: range) -> tuple[list[str], collections.Counter]:
    """XLA's compiler can crash, so a seed that ends its process is tried again without that."""
    failures, seen, waiting = [], collections.Counter(), [(seed, True) for seed in seeds]
    while waiting:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            while waiting:
                seed, with_xla = waiting.pop(0)
                try:
                    seen += process.submit(_compare, seed, with_xla).result()
                except Exception as error:
                    if with_xla and isinstance(error, BrokenExecutor):
                        waiting.append((seed, False))
                    else:
                        failures.append(f"Seed {seed}: {' '.join(repr(error).split())[:600]}")
                    break
    return failures, seen


def main() -> None:
    """Run the seeds that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the tests take the seeds below")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    batches = [seeds[first : first + _BATCH] for first in range(0, len(seeds), _BATCH)]
    failed, seen = 0, collections.Counter()
    with ThreadPoolExecutor(options.processes) as pool:
        for batch, (failures, own) in zip(batches, pool.map(_run, batches), strict=True):
            failed, seen = failed + len(failures), seen + own
            print(*failures, f"To seed {batch[-1]}: {failed} differ.", sep="\n", flush=True)
    print(f"{len(seeds) - failed:,} of {len(seeds):,} agree.")
    print(f"Of those, {seen.pop(_APPEALED, 0)} agree with JAX only when it runs without compiling.")
    print("Programs with each primitive:")
    print(", ".join(f"{name} {count}" for name, count in seen.most_common()))


if __name__ == "__main__":
    main()
