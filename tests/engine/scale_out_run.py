"""One process of a run on several devices or hosts. It prints its answers as JSON.

Arguments: its devices, the number of processes, its own number, the port, a job, a checkpoint.
"""

import contextlib
import json
import os
import signal
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj
from simjax._src.driver import files, run, steps
from simjax._src.engine import interrupts
from simjax._src.engine.backends import xla
from tests.helpers import bowl, profit

N, BUDGET = 100_003, 100_000
SOLVERS = ["sa", "saa", "smras"]  # fresh keys, frozen keys, and many points at once


def sometimes_nan(x, key):
    return jnp.log(sj.random.uniform(key) - x)


def means():
    """Estimates, and how many replications each device ran, or the kernel."""
    counts, moments, call = {}, xla._moments, interrupts.run

    def counting(backend, chunk, task, args):
        found = moments(backend, chunk, task, args)
        (device,) = found.devices()
        counts.setdefault(device.id, []).append(int(args[0]))
        return found

    def counting_in_kernels(kernel, args, *rest):
        counts.setdefault("kernel", []).append(int(args[0]))
        return call(kernel, args, *rest)

    xla._moments, interrupts.run = counting, counting_in_kernels
    estimate = sj.estimate(profit, 10.0, 0, n=N)
    xla._moments, interrupts.run = moments, call
    gradient, few = sj.gradient(profit, 10.0, 0, n=N), sj.estimate(profit, 10.0, 0, n=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.SimjaxWarning)
        sj.estimate(sometimes_nan, 1e-4, 0, n=N)
    return {
        "means": [float(n) for each in (estimate, gradient, few) for n in (each.mean, each.stderr)],
        "outputs": sj.simulate(profit, 10.0, 0, n=N)[::9999].tolist(),
        "warning": str(caught[0].message),
        "counts": list(map(sum, counts.values())),
    }


def solved(solver, **options):
    result = sj.solve(bowl()[0], 0, solver=solver, budget=BUDGET, **options)
    return [*result.x.tolist(), float(result.value.mean), result.replications]


def answers():
    return {**means(), **{solver: solved(solver) for solver in SOLVERS}}


def die_after_some_steps(path, process):
    """Search one step at a time, saving each, until the last process is killed."""
    steps._SECONDS_PER_CALL = files._SECONDS_BETWEEN_WRITES = 0
    files._MOST_TIME_WRITING = np.inf
    usual, calls = run.next_count, []

    def mortal(*arguments):
        calls.append(1)
        if len(calls) > 20 and process == jax.process_count() - 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return usual(*arguments)

    run.next_count = mortal
    solved("sa", checkpoint=path)


def main(devices, processes, process, port, job, path):
    jax.config.update("jax_num_cpu_devices", int(devices))
    if processes != "1":
        jax.distributed.initialize(
            f"127.0.0.1:{port}",
            int(processes),
            int(process),
            coordinator_bind_address=f"127.0.0.1:{port}",
        )
    found = answers() if "answers" in job else {}
    if "disagree" in job:
        try:
            sj.estimate(profit, 10.0, int(process), n=N)
        except ValueError as error:
            found["refusal"] = str(error)
        with jax.default_device(jax.local_devices()[0]):
            found["alone"] = float(sj.estimate(profit, 10.0, int(process), n=N).mean)
    if "resume" in job:
        found["resumed"] = solved("sa", checkpoint=path, progress=True)
    print("\n" + json.dumps(found), flush=True)
    if "die" in job:
        with contextlib.suppress(Exception):  # the survivor loses its peer
            die_after_some_steps(path, int(process))
        os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
