"""Control variates: outputs with known means, whose errors show those of the others."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.engine.host import collect
from simjax._src.engine.plan import Task, plan_of
from simjax._src.model.program import pilot_key
from simjax._src.stats.estimate import Estimate
from simjax._src.util import formatting
from simjax._src.util.checks import one_of, refuse_tracing

_PILOT = (32, 8192)  # the least for each coefficient, and the most
_CLEAR = 2.0  # standard errors
_REFUSAL_LEVEL = 1 - 1e-6


class Controls(NamedTuple):
    """The known means by name, and each other output's coefficients on their entries."""

    means: dict[str, Any]
    coefficients: dict[str, Any]

    @classmethod
    def fitted(cls, task: Task, known: Any, key: Any, n: int) -> "Controls":
        """Regress the outputs on the controls in a pilot, whose own keys rule out a bias."""
        refuse_tracing("The pilot of controls", "Call estimate outside.")
        needs = plan_of(task)
        means = _checked(known, needs.outputs.unravel(np.zeros(needs.outputs.size, needs.dtype)))
        size = max(min(n // 10, _PILOT[1]), _PILOT[0] * (1 + sum(map(np.size, means.values()))))
        outputs = collect(task, pilot_key(key, 0), size)

        def centred(rows: np.ndarray) -> np.ndarray:
            rows = np.nan_to_num(rows.reshape(size, -1).astype(float), posinf=0, neginf=0)
            return rows - rows.mean(0)

        columns = np.hstack([centred(outputs[name]) for name in sorted(means)])
        units = np.where(columns.any(0), columns.std(0), 1)
        inverse = np.linalg.pinv(columns / units, rtol=1e-5) / units[:, None]

        def slopes(rows: np.ndarray) -> np.ndarray:
            """0 for an output that the controls do not clearly explain, such as a rare one."""
            found = inverse @ (own := centred(rows))
            errors = inverse**2 @ (own - columns @ found) ** 2
            found *= (found**2 > _CLEAR**2 * errors).any(0)
            return found.T.reshape(*rows.shape[1:], -1).astype(rows.dtype)

        others = {name: each for name, each in outputs.items() if name not in means}
        return cls(means, jax.tree.map(slopes, others))

    def applied(self, task: Task, key: Array) -> dict[str, Any]:
        """The task's outputs, less what the controls' errors predict of them."""
        outputs = task(key)
        errors = jnp.concatenate(
            [(outputs[name] - self.means[name]).ravel() for name in sorted(self.means)]
        )
        adjusted = jax.tree.map(
            lambda slopes, rows: rows - (slopes * errors).sum(-1),
            self.coefficients,
            {name: outputs[name] for name in self.coefficients},
        )
        return {**outputs, **adjusted}

    def refuse_if_belied(self, found: Estimate) -> None:
        """Raise if a control's own estimate is far from its stated mean."""
        low, high = found.ci(_REFUSAL_LEVEL)
        for name, stated in self.means.items():
            rounding = 1e-5 * np.abs(stated)
            if np.any((stated + rounding < low[name]) | (stated - rounding > high[name])):
                seen = formatting.with_errors(found.mean[name], found.stderr[name])
                raise ValueError(
                    f"controls gives {name!r} the mean {formatting.numbers(stated)}, but it "
                    f"averages {seen}. A wrong mean would bias the other outputs. Correct it."
                )


def _checked(known: Any, outputs: Any) -> dict[str, np.ndarray]:
    if not (isinstance(known, Mapping) and known and isinstance(outputs, dict)):
        raise TypeError(
            "controls must be a dict of known means, such as {'demand': 10.0}, and the model must "
            f"return a dict with those names. It is {known!r}."
        )
    means = {}
    for name, mean in known.items():
        output = outputs[one_of("control", name, outputs)]
        try:
            means[name] = np.broadcast_to(np.asarray(mean, output.dtype), output.shape)
        except (AttributeError, TypeError, ValueError):
            means[name] = np.array(np.nan)
        if not np.isfinite(means[name]).all():
            raise ValueError(
                f"controls gives {name!r} the mean {mean!r}. Give finite numbers in its shape."
            )
    return means
