"""Makes the compiler's runtime.ll from runtime.c, with clang 15 to 20.

Run from the repository's root, with the oldest jaxlib that simjax takes, since XLA accepts older
handlers and not newer ones: python -m experiments.build_runtime [CLANG]
"""

import hashlib
import re
import subprocess
import sys
from pathlib import Path

import jax

FOLDER = Path(__file__).parents[1] / "simjax" / "_src" / "compiler"
# The processor's name and features, and clang's own notes, are left to the user's LLVM.
_LINES = r"^(;|source_filename|target |attributes |!).*\n"
_MARKS = r" #\d+|, !\S+ !\d+| dso_local| +; preds.*"


def first_line() -> str:
    """That of a runtime.ll which was made from today's sources."""
    sources = b"".join((FOLDER / name).read_bytes() for name in ("runtime.c", "frame.h"))
    return (
        f"; Made by clang from runtime.c ({hashlib.sha256(sources).hexdigest()[:16]}). Do not edit."
    )


if __name__ == "__main__":
    options = "-S -emit-llvm -O1 -std=c11 -ffreestanding -fPIC -fno-jump-tables -Wall -Werror -o -"
    command = [*(sys.argv[1:] or ["clang"]), "--target=x86_64-linux-gnu", *options.split()]
    command += [f"-I{jax.ffi.include_dir()}", FOLDER / "runtime.c"]
    text = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    text = re.sub(_MARKS, "", re.sub(_LINES, "", text, flags=re.MULTILINE))
    # runtime.py defines these two, for each kind of processor.
    text = re.sub(r"declare .*@(flush_subnormals|set_mode)\(.*\n", "", text)
    text = re.sub(r"\n{3,}", "\n\n", text).strip()
    (FOLDER / "runtime.ll").write_text(f"{first_line()}\n\n{text}\n")
