"""Tests that need a CUDA device run on a GPU or on the stand-in, and are skipped elsewhere."""

import ctypes

import pytest

from simjax._src.engine import devices
from tests.gpu import standin


@pytest.fixture
def gpu():
    if devices.local_gpu() is None:
        pytest.skip("It needs a GPU, or the stand-in.")


@pytest.fixture
def dials(gpu):
    """The stand-in's counts and faults, all at 0."""
    if (own := standin.dials()) is None:
        pytest.skip("It needs the stand-in.")
    ctypes.memset(ctypes.byref(own), 0, ctypes.sizeof(own))
    yield own
    ctypes.memset(ctypes.byref(own), 0, ctypes.sizeof(own))


@pytest.fixture
def forced(gpu, monkeypatch):
    monkeypatch.setenv("SIMJAX_BACKEND", "gpu-kernel")
