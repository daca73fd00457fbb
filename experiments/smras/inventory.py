"""Tables 2 and 3: four (s, S) inventories."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import simjax as sj
from experiments.runs import from_random_starts, many, on_all_cores, with_error
from experiments.smras.functions import spsa
from experiments.timing import print_head, print_row
from tests.chains import inventory_cost

CASES = {
    "inventory": (10, 100),
    "inventory-2": (10, 10**4),
    "inventory-3": (100, 100),
    "inventory-4": (100, 10**4),
}
ORDERED = [sj.constraints.Linear([1, -1], at_most=0)]
_TABLE_2 = [
    "740.9 at (341, 541)",
    "2200.0 at (0, 2000)",
    "1184.4 at (784, 984)",
    "2643.4 at (443, 2443)",
]
# For each case, after 10^4, 10^5 and 10^6 periods.
_TABLE_3 = {
    "SMRAS, literal": [
        "996.2 (26.2); 820.1 (9.1); 747.3 (1.0)",
        "2342.3 (14.7); 2263.3 (8.2); 2216.6 (2.8)",
        "1310.8 (15.7); 1291.4 (13.6); 1219.5 (3.7)",
        "2737.3 (13.9); 2690.2 (5.2); 2663.5 (3.3)",
    ],
    "SPSA, q = 1": [
        "968.6 (37.9); 836.8 (17.1); 813.6 (17.1)",
        "2447.1 (63.8); 2312.9 (35.4); 2242.2 (14.6)",
        "1774.6 (161.7); 1559.3 (135.1); 1378.3 (87.8)",
        "3123.0 (144.6); 2943.7 (119.5); 2819.2 (85.3)",
    ],
    "SPSA, q = 10": [
        "1498.1 (94.6); 950.5 (33.3); 829.6 (16.7)",
        "2956.7 (97.3); 2402.2 (34.8); 2265.9 (11.8)",
        "2979.1 (500.8); 1640.6 (117.8); 1468.1 (87.3)",
        "4337.6 (518.3); 2987.1 (101.0); 2845.9 (76.8)",
    ],
}
_MARKS = np.unique(np.r_[np.geomspace(10, 10**4, 31).round(), 100, 1000]).astype(int)
_SOLVERS = {
    "SMRAS, literal": sj.solvers.LiteralSMRAS(population=100, spread=1000.0),
    "SMRAS, default": sj.solvers.SMRAS(common_keys=False),
    "SPSA, q = 1": spsa(200, 200, 0),
    "SPSA, q = 10": spsa(200, 200, 0, batch=10),
}


def report(quick: bool, plots: Path) -> None:
    """Print the tables and draw the costs along the way."""
    runs, cases = (4, list(CASES)[:1]) if quick else (100, list(CASES))
    print_head("Table 2: the optima", ["Case", "Printed", "Exact", "Simulated there"])
    for number, name in enumerate(cases):
        best = sj.problems.describe(name)
        found = sj.estimate(sj.problems.get(name).model, best.x, 0, n=400_000)
        exact = "{:.2f} at ({:.2f}, {:.2f})".format(best.value, *best.x)
        print_row(
            str(number + 1), _TABLE_2[number], exact, f"{found.mean:.1f} ({found.stderr:.1f})"
        )

    def run(method: str, name: str) -> np.ndarray:
        options = {"constraints": ORDERED} if "SMRAS" in method else {}  # SPSA knows only the box
        problems = from_random_starts(sj.problems.get(name), runs, ascending=True, **options)
        return inventory_cost(many(_SOLVERS[method], problems, _MARKS).x, *CASES[name])

    methods = ["SPSA, q = 1"] if quick else list(_SOLVERS)
    paths = on_all_cores(run, [(method, name) for name in cases for method in methods])
    columns = ["Case", "Method", "Printed, after 10^4; 10^5; 10^6 periods", "Ours"]
    print_head(f"Table 3: the true cost at the answer, over {runs} runs", columns)
    figure, axes = plt.subplots(
        1, len(cases), figsize=(4 * len(cases), 4), squeeze=False, layout="constrained"
    )
    for number, (name, plot) in enumerate(zip(cases, axes[0], strict=True)):
        for method in methods:
            costs = paths[method, name]
            ours = "; ".join(
                with_error(costs[:, _MARKS.searchsorted(each)], 1) for each in (100, 1000, 10**4)
            )
            print_row(str(number + 1), method, _TABLE_3.get(method, [""] * 4)[number], ours)
            plot.semilogx(100 * _MARKS, costs.mean(0), label=method)
        plot.axhline(sj.problems.describe(name).value, color="0.5", linestyle=":", label="optimum")
        plot.set(title=f"Case {number + 1}", xlabel="periods", ylabel="mean true cost")
    axes[0, 0].legend(loc="upper right")
    figure.savefig(plots / "smras-inventory.png", dpi=80)
