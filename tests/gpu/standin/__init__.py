"""A stand-in for NVIDIA's driver, on which JAX's real CUDA plugin runs without a GPU.

It interprets PTX, both XLA's and ours, and checks each address and context. It says nothing of
speed, and has no approximate instructions, TF32, cuBLAS, cuSOLVER or NCCL.
"""

import ctypes
import os
import sys
from pathlib import Path

FOLDER = Path(sys.prefix) / "standin"  # the plugin, NVIDIA's compiler, and what is built from here
TOOLKIT = FOLDER / "toolkit" / "nvidia" / "cu13"
VARIABLE = "STANDIN_DEVICES"


class Dials(ctypes.Structure):
    """Those of driver.cc."""

    _fields_ = (
        ("launches", ctypes.c_uint64),
        ("threads", ctypes.c_uint64),
        ("own_launches", ctypes.c_uint64 * 8),
        ("own_loads", ctypes.c_uint64),
        ("refuses_loads", ctypes.c_uint64),
        ("refuses_launches", ctypes.c_uint64),
        ("adds_wrongly", ctypes.c_uint64),
        ("checks_races", ctypes.c_uint64),
    )


def dials():
    """The running stand-in's; None if there is none."""
    if VARIABLE not in os.environ:
        return None
    return Dials.in_dll(ctypes.CDLL("libcuda.so.1"), "standin_dials")
