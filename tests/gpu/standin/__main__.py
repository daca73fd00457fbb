"""Runs Python on the stand-in, which is first installed and built if need be.

It needs Linux on x86-64, and g++. From the repository's root:

    python -m tests.gpu.standin -m pytest -m "" tests/gpu
    STANDIN_DEVICES=2 python -m tests.gpu.standin script.py
"""

import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from tests.gpu.standin import FOLDER, TOOLKIT, VARIABLE

HERE, LIBRARY = Path(__file__).parent, FOLDER / "lib" / "libcuda.so.1"
OTHER_NAMES = ["cudart.so.13", "cudnn.so.9", "cublas.so.13", "cublasLt.so.13", "nvidia-ml.so.1"]
# XLA must hand over PTX, by way of the assembler below, and call no library.
XLA_FLAGS = {
    "cuda_data_dir": FOLDER,
    "enable_libnvptxcompiler": "false",
    "enable_libnvjitlink": "false",
    "enable_command_buffer": "FUSION,CUSTOM_CALL",  # graphs, but none with branches
    "autotune_level": 0,
    "gemm_rewrite_size_threshold": 10**9,
    "enable_triton_gemm": "false",
    "enable_cub_radix_sort": "false",
    "force_compilation_parallelism": 1,
}
ASSEMBLER = f"""#!/bin/bash
# Hands PTX on as it is, in place of machine code.
case "$*" in *--version*|*--input-as-string*) exec '{TOOLKIT}/bin/ptxas' "$@";; esac
source=$1
while [ "$1" != -o ]; do shift; done
{{ cat "$source"; printf '\\0'; }} > "$2"
"""
# JAX looks for a GPU's device files before it tries the plugin.
START = """from jax._src import hardware_utils
hardware_utils.has_visible_nvidia_gpu = lambda: True
"""


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def install():
    """The toolkit lies apart from the plugin, which would else prefer it to the stand-in's."""
    version = metadata.version("jax")
    if (FOLDER / "plugin" / f"jax_cuda13_plugin-{version}.dist-info").exists():
        return
    for folder, wanted in {
        "toolkit": [f"nvidia-{part}==13.*" for part in ("cuda-nvcc", "cuda-runtime", "nvvm")],
        "plugin": [f"jax-cuda13-{part}=={version}" for part in ("plugin", "pjrt")],
    }.items():
        options = "install", "-q", "--no-deps", "--upgrade", "--target", FOLDER / folder
        output(sys.executable, "-m", "pip", *options, *wanted)


def build():
    for name in "bin", "lib":
        (FOLDER / name).mkdir(exist_ok=True)
    include, stubs = TOOLKIT / "include", FOLDER / "stubs.c"
    names = re.findall(r"\b(cu[A-Z]\w*)\(", output("gcc", "-E", include / "cuda.h"))
    names += re.findall(r"CUDARTAPI (cuda\w+)\(", (include / "cuda_runtime_api.h").read_text())
    stubs.write_text(
        "".join(f"__attribute__((weak)) int {x}() {{ return 0; }}\n" for x in {*names})
    )
    options = "-shared", "-fPIC", "-O2", "-frounding-math", "-fno-semantic-interposition", "-w"
    sources = *HERE.glob("*.cc"), HERE / "libraries.c", stubs
    output(
        "gcc", "-std=c++20", *options, f"-I{include}", "-o", LIBRARY, *sources, "-lstdc++", "-lm"
    )
    links = {LIBRARY.with_name(f"lib{name}"): LIBRARY for name in OTHER_NAMES}
    for link, target in (links | {FOLDER / "nvvm": TOOLKIT / "nvvm"}).items():
        link.unlink(missing_ok=True)
        link.symlink_to(target)
    (FOLDER / "bin" / "ptxas").write_text(ASSEMBLER)
    (FOLDER / "bin" / "ptxas").chmod(0o755)
    (FOLDER / "sitecustomize.py").write_text(START)


def environment():
    def before(name, *folders):
        return {name: os.pathsep.join(filter(None, [*map(str, folders), os.environ.get(name)]))}

    return {
        VARIABLE: "1",
        **os.environ,
        **before("PATH", FOLDER / "bin"),
        **before("LD_LIBRARY_PATH", LIBRARY.parent),
        **before("PYTHONPATH", FOLDER, FOLDER / "plugin"),
        "JAX_PLATFORMS": "cuda,cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_FLAGS": " ".join(f"--xla_gpu_{name}={value}" for name, value in XLA_FLAGS.items()),
    }


if __name__ == "__main__":
    install()
    edited = max(each.stat().st_mtime for each in HERE.glob("*.*"))
    if not LIBRARY.exists() or LIBRARY.stat().st_mtime < edited:
        build()
    os.execve(sys.executable, [sys.executable, *sys.argv[1:]], environment())
