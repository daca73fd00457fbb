"""Lowering a routine to a scalar program, by the rule for each of its steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from simjax._src.compiler.arrays import Array, from_numpy
from simjax._src.compiler.ir import KEY, Unsupported
from simjax._src.compiler.ownership import needing
from simjax._src.compiler.routines import Routine, Step, Variable

# From a step and the arrays that it reads to the array, or the list of arrays, that it gives.
Rule = Callable[..., Any]

# The table from a primitive's name to its rule. The modules in `rules` fill it.
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Enter a function in the table."""

    def enter(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return enter


def check_dtype(dtype: Any) -> None:
    """Refuse a dtype that a kernel cannot hold."""
    plain = isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
    if not (plain or dtype == KEY):
        raise Unsupported(f"the dtype {dtype}")


def lower(routine: Routine, inputs: Sequence[Array], outer: Mapping[Variable, Array]) -> list:
    """The routine's outputs. It may write over any array that the caller is not `needing`."""
    arrays = {each: outer[each] for each in routine.captured}
    arrays.update(zip(routine.inputs, inputs, strict=True))
    last_use = {each: step for step in routine.steps for each in step.reads}
    last_use.update(dict.fromkeys(routine.outputs))  # type: ignore[arg-type]

    def read(variable: Variable) -> Array:
        if variable not in arrays:
            assert variable.data is not None
            check_dtype(variable.dtype)
            arrays[variable] = from_numpy(variable.data, variable.shape, variable.dtype)
        return arrays[variable]

    for unused in arrays.keys() - last_use.keys():
        del arrays[unused]
    with needing(arrays.values()):
        for step in routine.steps:
            try:
                reads = step.reads
                operands = list(map(read, reads))
                for each in reads:
                    if last_use[each] is step:
                        arrays.pop(each, None)
                results = zip(step.outputs, _apply(step, operands), strict=True)
            except Unsupported as refusal:
                refusal.equations = refusal.equations or step.equations
                raise
            arrays.update((each, array) for each, array in results if each in last_use)
    return list(map(read, routine.outputs))


def _apply(step: Step, operands: list[Array]) -> list[Array]:
    if step.name not in RULES:
        raise Unsupported(f"the primitive {step.name}")
    for output in step.outputs:
        check_dtype(output.dtype)
    if not any(all(each.shape) for each in step.outputs):
        return [from_numpy(np.zeros(0), each.shape, each.dtype) for each in step.outputs]
    found = RULES[step.name](step, *operands)
    found = found if isinstance(found, list) else [found]
    for array, output in zip(found, step.outputs, strict=True):
        assert (array.shape, array.dtype) == (output.shape, output.dtype), step.name
    return found
