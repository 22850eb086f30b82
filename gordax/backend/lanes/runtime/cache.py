"""Machine code, kept in the folder of JAX's persistent cache."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import jax
from llvmlite.binding import llvm_version_info

from .machine import Machine

SUFFIX = "-lanes"
"""JAX's own entries end in `-cache`, and it expects to have written every such file."""
_DIGEST_BYTES = hashlib.sha256().digest_size


def key_of(text: str, machine: Machine) -> str:
    return hashlib.sha256(f"{machine}{llvm_version_info}{text}".encode()).hexdigest()


def compiled(text: str, machine: Machine) -> bytes:
    """`machine.compile(text)`. A cache that cannot be read or written costs only time."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if (
        not folder
        or "://" in str(folder)
        or not settings["jax_enable_compilation_cache"]
    ):
        return machine.compile(text)
    path = Path(folder, f"gordax-{key_of(text, machine)}{SUFFIX}")
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        digest = stored[:_DIGEST_BYTES]
        code = stored[_DIGEST_BYTES:]
        if digest == hashlib.sha256(code).digest():
            return code
    code = machine.compile(text)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(
            dir=folder, suffix=SUFFIX, delete=False
        ) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
    return code
