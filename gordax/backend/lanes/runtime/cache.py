"""Machine code, kept in the folder of JAX's persistent cache."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import jax
from llvmlite.binding import llvm_version_info

from ..target import Target
from . import jit

SUFFIX = "-lanes"
"""JAX's own entries end in `-cache`, and it expects to have written every such file."""
_DIGEST_BYTES = hashlib.sha256().digest_size


def key_of(text: str, target: Target) -> str:
    return hashlib.sha256(f"{target}{llvm_version_info}{text}".encode()).hexdigest()


def compiled(text: str, target: Target) -> bytes:
    """The module's object file. A cache that cannot be read or written costs only time."""
    folder = _local_folder()
    if folder is None:
        return jit.compile_object(text, target)
    path = folder / f"gordax-{key_of(text, target)}{SUFFIX}"
    code = _read(path)
    if code is None:
        code = jit.compile_object(text, target)
        with contextlib.suppress(OSError):
            _write(path, code)
    return code


def _local_folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    is_local = bool(folder) and "://" not in str(folder)
    return (
        Path(folder) if is_local and settings["jax_enable_compilation_cache"] else None
    )


def _read(path: Path) -> bytes | None:
    """The code in an entry, unless that is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest = stored[:_DIGEST_BYTES]
    code = stored[_DIGEST_BYTES:]
    return code if digest == hashlib.sha256(code).digest() else None


def _write(path: Path, code: bytes) -> None:
    folder = path.parent
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=folder, suffix=SUFFIX, delete=False) as file:
        file.write(hashlib.sha256(code).digest() + code)
    os.replace(file.name, path)
