"""Kim (2006), Tables 2 and 3: stochastic approximation against SAA on four newsvendors.

Run from the repository's root: python -m experiments.kim
"""

import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy import optimize

import simjax as sj
from experiments.runs import command_line, many, with_error
from experiments.timing import print_head, print_row
from tests.oracles import KIM, true_profit

_TABLE_2 = [((11.45, 16.78), 21.52), ((11.45, 10), 17.03)]
_TABLE_3 = {
    "SA": [
        ((9.12, 7.86), 18.43),
        ((9.63, 6.70), 16.35),
        ((2.35, 10.53), 9.16),
        ((1.64, 8.64), 7.78),
    ],
    "SAA": [
        ((11.20, 16.23), 21.57),
        ((11.20, 9.64), 17.08),
        ((7.15, 21.54), 13.40),
        ((6.76, 21.87), 13.22),
    ],
}
# The paper gives both methods samples of 100 and equal time, but states neither that time, nor the
# gain, nor the start. Here both get the calls that are enough for SAA to converge.
_SAMPLE, _BUDGET, _LONG_BUDGET = 100, 6000, 100_000
_SA = sj.solvers.SA(
    estimator="ipa", rule=optax.sgd(lambda k: 20 / (k + 1)), batch=_SAMPLE, averaging=0
)
_SAA = sj.solvers.SAA(estimator="ipa", sample_size=_SAMPLE)


def _point(x: np.ndarray) -> str:
    return "({:.2f}, {:.2f})".format(*x)


def _table_2(names: list[str]) -> None:
    print_head("Table 2: the optima", ["Case", "Printed K*", "V*", "Exact K*", "V*"])
    for case, name in enumerate(names):
        best = optimize.minimize(
            lambda x, name=name: -true_profit(name, x), [8, 15], method="Nelder-Mead"
        )
        printed = [_point(_TABLE_2[case][0]), str(_TABLE_2[case][1])] if case < 2 else ["", ""]
        print_row(str(case + 1), *printed, _point(best.x), f"{-best.fun:.3f}")


def main() -> None:
    options = command_line(__doc__)
    runs, names = (10, list(KIM)[:1]) if options.quick else (100, list(KIM))
    _table_2(names)
    columns = [
        "Case",
        "Method",
        "Printed K",
        "Printed V",
        "True V there",
        "Our mean K",
        "Our true V",
    ]
    print_head(f"Table 3: ours are means of {runs} runs, with standard errors", columns)
    figure, axes = plt.subplots(
        1, len(names), figsize=(4 * len(names), 4), squeeze=False, layout="constrained"
    )
    for case, (name, plot) in enumerate(zip(names, axes[0], strict=True)):
        problems = [sj.problems.get(name)] * runs
        descent = many(_SA, problems, [_BUDGET, _LONG_BUDGET]).x
        answers = {
            "SAA": many(_SAA, problems, [_BUDGET]).x[:, 0],
            "SA": descent[:, 0],
            "SA, 1,000 steps": descent[:, 1],
        }
        for method, points in answers.items():
            printed = ["", "", ""]
            if method in _TABLE_3:
                point, value = _TABLE_3[method][case]
                printed = [_point(point), f"{value:.2f}", f"{true_profit(name, point):.3f}"]
                plot.annotate(
                    f"printed {method}",
                    point,
                    (point[0] - 0.5, point[1] + 4),
                    arrowprops={"arrowstyle": "->"},
                )
            values = [true_profit(name, point) for point in points]
            print_row(
                str(case + 1), method, *printed, _point(points.mean(0)), with_error(values, 4)
            )
            plot.scatter(*points.T, s=6, label=method)
        grid = np.meshgrid(np.linspace(1, 18, 16), np.linspace(3, 30, 16))
        heights = np.vectorize(lambda *x, name=name: true_profit(name, x))(*grid)
        plot.clabel(plot.contour(*grid, heights, 10, colors="0.6", linewidths=0.6), fontsize=7)
        plot.set(title=f"Case {case + 1}", xlabel="first resource", ylabel="second resource")
    axes[0, 0].legend(loc="upper left")
    figure.savefig(options.plots / "kim.png", dpi=80)


if __name__ == "__main__":
    main()
