"""A processor: its vectors, and LLVM's compiler for it."""

import dataclasses
import functools
from typing import Any

import llvmlite.binding as llvm
import numpy as np


@dataclasses.dataclass(frozen=True)
class Machine:
    triple: str
    processor: str
    features: str

    @staticmethod
    @functools.cache
    def host() -> "Machine":
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them everywhere; the name implies them.
            features = ""
        return Machine(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    @functools.cached_property
    def vector_bytes(self) -> int:
        """Shorter vectors are used in pairs, to hide the latency of each operation."""
        return 64 if "+avx512f" in self.features.split(",") else 32

    @functools.cached_property
    def registers(self) -> int:
        """How many vectors of that length its registers hold."""
        return 32 if self.vector_bytes == 64 else 16

    def width(self, dtype: np.dtype) -> int:
        return self.vector_bytes // max(dtype.itemsize, 4)

    def _target(self) -> Any:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(
            self.processor, self.features, opt=1, jit=True
        )

    def compile(self, text: str) -> bytes:
        """An object file, from a module in LLVM's language."""
        target = self._target()
        module = llvm.parse_assembly(text, llvm.create_context())
        module.triple = target.triple
        module.data_layout = str(target.target_data)
        return target.emit_object(module)

    def load(self, code: bytes, externals: dict[str, int]) -> Any:
        """LLVM's engine, which holds the object file's code for as long as it lives."""
        for name, address in externals.items():
            llvm.add_symbol(name, address)
        empty = llvm.parse_assembly("", llvm.create_context())
        engine = llvm.create_mcjit_compiler(empty, self._target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine
