"""LLVM's compiler and its loader."""

import llvmlite.binding as llvm

from ..target import Target


def compile_object(text: str, target: Target) -> bytes:
    """An object file, from a module in LLVM's language."""
    machine = _target_machine(target)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    return machine.emit_object(module)


def load(
    code: bytes, externals: dict[str, int], target: Target
) -> llvm.ExecutionEngine:
    """LLVM's engine, which holds the object file's code for as long as it lives."""
    for name, address in externals.items():
        llvm.add_symbol(name, address)
    empty = llvm.parse_assembly("", llvm.create_context())
    engine = llvm.create_mcjit_compiler(empty, _target_machine(target))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _target_machine(target: Target) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.processor, target.features, opt=1, jit=True
    )
