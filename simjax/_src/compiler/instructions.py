"""LLVM's text for types, constants and pure operations, on scalars or on vectors."""

import struct
from collections.abc import Sequence

import numpy as np

from simjax._src.compiler.ir import Node

_ELEMENTS = {"b1": "i1", "f4": "float", "f8": "double", "V8": "i32"}

# For floats, signed integers and the others: an instruction, or after an "@" an intrinsic.
_OPERATIONS = {
    "add": ("fadd contract", "add", "add"),
    "sum_step": ("fadd contract reassoc", "", ""),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "neg": ("fneg", "", ""),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "min": ("@minimum", "@smin", "@umin"),
    "max": ("@maximum", "@smax", "@umax"),
    "abs": ("@fabs", "@abs", ""),
    "rotate": ("", "", "@fshl"),
    **{op: ("", op, op) for op in ("and", "or", "xor")},
    **{op: ("", f"@{op}", f"@{op}") for op in ("ctpop", "ctlz")},
    **{
        op: (f"@{op}", "", "")
        for op in ["sqrt", "fma", "floor", "ceil", "round", "roundeven", "copysign"]
    },
}


def without_liberties(text: str) -> str:
    """Code that rounds as it is written, however it is optimized."""
    return text.replace(" contract ", " ").replace(" reassoc ", " ")


def element(dtype: np.dtype) -> str:
    """The type of one number."""
    return _ELEMENTS.get(dtype.str[1:]) or f"i{8 * dtype.itemsize}"


def vector(kind: str, lanes: int) -> str:
    """The type of a number in each lane; with no lanes, of one number."""
    return f"<{lanes} x {kind}>" if lanes else kind


def suffix(kind: str, lanes: int) -> str:
    """How an intrinsic's name spells a type."""
    return (f"v{lanes}" if lanes else "") + {"float": "f32", "double": "f64"}.get(kind, kind)


def literal(number: float, kind: str, lanes: int) -> str:
    """A constant."""
    text = f"0x{struct.pack('>d', number).hex()}" if kind in ("float", "double") else str(number)
    return f"splat ({kind} {text})" if lanes else text


def call(declared: set[str], name: str, result: str, *operands: tuple[str, str]) -> str:
    """A call of an intrinsic on pairs of a type and a value. Its declaration is noted."""
    declared.add(f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in operands)})")
    return f"call {result} @llvm.{name}({', '.join(map(' '.join, operands))})"


def _conversion(source: np.dtype, target: np.dtype) -> str:
    if source.kind == target.kind == "f":
        return "fpext" if target.itemsize > source.itemsize else "fptrunc"
    if "f" in (source.kind, target.kind):
        signed = "s" if "i" in (source.kind, target.kind) else "u"
        return f"fpto{signed}i" if source.kind == "f" else f"{signed}itofp"
    if source.kind == "b" or target.itemsize > source.itemsize:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if target.itemsize < source.itemsize else "bitcast"


def instruction(value: Node, operands: Sequence[str], lanes: int, declared: set[str]) -> str:
    """A pure operation on operands that have these lanes."""
    op, source = value.op, value.args[0].dtype
    kind, result = vector(element(source), lanes), vector(element(value.dtype), lanes)
    if op == "select":
        return f"select {kind} {operands[0]}, {result} {operands[1]}, {result} {operands[2]}"
    if op in ("convert", "bitcast", "consecutive"):
        name = _conversion(source, value.dtype) if op == "convert" else "bitcast"
        return f"{name} {kind} {operands[0]} to {result}"
    name = _OPERATIONS[op][{"f": 0, "i": 1}.get(source.kind, 2)]
    if not name.startswith("@"):
        return f"{name} {kind} {', '.join(operands)}"
    if op == "rotate":
        operands = [operands[0], operands[0], literal(value.attribute, "i32", lanes)]
    typed = [(kind, each) for each in operands] + [("i1", "false")] * (name in ("@abs", "@ctlz"))
    return call(declared, f"{name[1:]}.{suffix(element(source), lanes)}", result, *typed)
