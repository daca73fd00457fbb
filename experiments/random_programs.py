"""Compare kernels with plain vmap on many seeded random programs, values and derivatives."""

import argparse
import collections
import gc
import multiprocessing
import os
import traceback
from concurrent.futures import ProcessPoolExecutor

_BATCH = 200  # programs in a process, before XLA's code is thrown away with it
_APPEALED = "appealed"


def _run(seeds: range) -> tuple[list[str], collections.Counter]:
    import jax

    from simjax import _jaxpr
    from tests.compiler.programs import compare

    jax.config.update("jax_disable_most_optimizations", True)  # of XLA's, for speed
    gc.set_threshold(100_000, 50, 100)
    failures, seen = [], collections.Counter()
    for seed in seeds:
        try:
            body, appealed = compare(seed)
            seen[_APPEALED] += appealed
            seen.update({each.primitive.name for each in _jaxpr.all_equations(body.jaxpr)})
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            failures.append(f"Seed {seed}, in {place.name}: {' '.join(repr(error).split())[:600]}")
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
    failed, seen, context = 0, collections.Counter(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, max_tasks_per_child=1) as pool:
        for batch, (failures, own) in zip(batches, pool.map(_run, batches), strict=True):
            failed, seen = failed + len(failures), seen + own
            print(*failures, f"To seed {batch[-1]}: {failed} differ.", sep="\n", flush=True)
    print(f"{len(seeds) - failed:,} of {len(seeds):,} agree.")
    print(f"Of those, {seen.pop(_APPEALED)} agree with JAX only when it runs without compiling.")
    print("Programs with each primitive:")
    print(", ".join(f"{name} {count}" for name, count in seen.most_common()))


if __name__ == "__main__":
    main()
