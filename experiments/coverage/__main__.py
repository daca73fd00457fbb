"""Print each cell that falls short of 92%, and a line for each function.

A refusal counts as holding. A cell is left out if its samples would often miss a rare part of the
law altogether, since no method can then know of it.
"""

import argparse
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

from experiments.coverage import series
from experiments.coverage.laws import LAWS, SET_ASIDE
from experiments.coverage.trials import STUDIES, Trial
from experiments.timing import print_head, print_row

_GOAL, _FEWEST_RUNS = 0.92, 100
_SERIES = {"batch_means": series.by_batches, "regenerative": series.by_cycles}


def _cells(function: str, laws: list[str] | None) -> Iterator[tuple[str, Trial, int, int]]:
    """Each one's label, its trial, its size, and the cost of a trial."""
    if function in _SERIES:
        for name, (*_, has_cycles) in series.SERIES.items():
            for count, length in series.SHAPES * (has_cycles or function == "batch_means"):
                yield f"{name} x {count}", _SERIES[function](name, count), length, 5
        return
    study = STUDIES[function]
    for name, law in LAWS.items():
        if laws and name not in laws:
            continue
        trial = study.make(law)
        for size in (each for each in study.sizes if each * study.part >= law.fewest):
            yield name, trial, size, study.cost


def _outcome(trial: Trial, size: int, key: int) -> float:
    try:
        return float(trial(size, key))
    except ValueError:
        return np.nan


def main() -> None:
    """Run the functions that the command line names."""
    parser, names = argparse.ArgumentParser(description=__doc__), [*STUDIES, *_SERIES]
    parser.add_argument("--functions", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--laws", nargs="+", choices=LAWS, metavar="NAME")
    parser.add_argument("--runs", type=int, default=2000, help="of a cell of plain estimates")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    jax.config.update("jax_disable_most_optimizations", True)  # of XLA's, for speed
    for function in options.functions:
        cells = []
        for label, trial, size, cost in _cells(function, options.laws):
            runs = max(options.runs // cost, min(_FEWEST_RUNS, options.runs))
            keys = range(10**4 * len(cells), 10**4 * len(cells) + runs)  # no two cells share luck
            found = np.array([_outcome(trial, size, key) for key in keys])
            held, refused = (found != 0).mean(), np.isnan(found).mean()
            is_clear = stats.binom.cdf(round(held * runs), runs, _GOAL) < 0.025
            cells.append((held, refused, is_clear, label in SET_ASIDE))
            if held < _GOAL:
                print(
                    f"{function}, {label}, {size:,}: {held:.1%} of {runs}",
                    "*" * bool(is_clear),
                    flush=True,
                )
        held, refused, is_clear, is_aside = np.array(cells).T
        short, aside = held < _GOAL, held[is_aside > 0]
        rows.append([function, len(cells), 100 * np.median(held), 100 * held.min()])
        rows[-1] += [
            100 * aside.min() if len(aside) else "",
            short.sum(),
            is_clear.sum(),
            100 * refused.mean(),
        ]
        print_row(*rows[-1])
    columns = ["Function", "Cells", "Median, %", "Least", "Least set aside", "Under 92%", "Clearly"]
    print_head("Coverage", [*columns, "Refused, %"])
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    main()
