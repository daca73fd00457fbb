"""The default gradient on models with exact derivatives, and the check's false alarms.

Run from the repository's root: python -m experiments.gradient_gallery
"""

import collections

import numpy as np

import simjax as sj
from tests.gradients.gallery import BROKEN, VALID
from tests.helpers import flat

CHECKS = 200


def main() -> None:
    print(f"{'n = 1,000,000':28}{'IPA is':>8}{'method':>8}{'error / stderr':>16}{'stderr':>9}")
    for name, case in (VALID | BROKEN).items():
        found = sj.gradient(case.model, case.x, 0, n=10**6, bounds=case.bounds)
        stderr, exact = flat(found.stderr), flat(case.exact)
        error, share = (
            np.abs((flat(found.mean) - exact) / stderr).max(),
            (stderr / abs(exact)).max(),
        )
        kind = "valid" if name in VALID else "biased"
        print(f"{name:28}{kind:>8}{found.method:>8}{error:16.1f}{share:9.2%}", flush=True)
    print(f"\nVerdicts of {CHECKS} checks at n = 20,000 on each valid model that needs the test")
    for name, case in VALID.items():
        if sj.check_gradient(case.model, case.x, 0, n=20_000, bounds=case.bounds).differences:
            verdicts = collections.Counter(
                sj.check_gradient(case.model, case.x, seed, n=20_000, bounds=case.bounds).verdict
                for seed in range(CHECKS)
            )
            print(f"{name:28}{dict(verdicts)}", flush=True)


if __name__ == "__main__":
    main()
