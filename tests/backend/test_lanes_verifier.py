"""Each rule of the generator's verifier, on a graph that breaks it."""

import jax
import numpy as np
import pytest
from generated import as_member

from gordax.backend.lanes import passes
from gordax.backend.lanes.errors import InvalidGraph
from gordax.backend.lanes.graph import ops
from gordax.backend.lanes.graph.opcodes import Opcode
from gordax.backend.lanes.graph.ops import Block, Fusion, Map, copy_to
from gordax.backend.lanes.graph.verifier import verify
from gordax.backend.lanes.graph.views import temporary


def array(*shape, dtype=float, varies=False):
    return temporary(shape, dtype, varies)


x = array(4)
flag = array(dtype=bool)
varying = array(4, varies=True)
stack = array(1, 2, 3)
y = array(4)
z = array(4)
total = array().broadcast([4])


def negated(source, result):
    return Map(Opcode.NEG, [source], result)


def loop(*body, result=y):
    return ops.While([x], [y], Block([], [flag]), Block(body, [result]))


BROKEN = {
    "outside its buffer": [negated(x.sliced(0, 1, 4), y)],
    "read before it is written": [negated(z, y)],
    "written twice": [negated(x, y), negated(x, y)],
    "Map: a buffer is read before": [
        copy_to(y.sliced(0, 0, 2), x.sliced(0, 0, 2)),
        negated(y, z),
    ],
    "After building: Map: a buffer is read": [
        loop(negated(y, z), result=z),
        negated(z, array(4)),
    ],
    "no state of its loop": [ops.MaskedUpdate(flag.broadcast([4]), x, x)],
    "the shapes differ": [negated(x, array(3))],
    "the types differ": [negated(x, array(4, dtype="float32"))],
    "takes 2 operands": [Map(Opcode.ADD, [x], y)],
    "wrong type": [Map(Opcode.LT, [x, x], y)],
    "is no reduction": [ops.Reduce(Opcode.SUB, (), x, total)],
    "do not fit": [ops.MatrixProduct(stack, stack, array(1, 2, 3))],
    "While: the shapes differ": [loop(result=x.sliced(0, 0, 2))],
    "computed from a varying one": [negated(varying, y)],
    "While: a shared buffer": [loop(result=varying)],
    "out of step": [Fusion([negated(x, y), negated(y.sliced(0, 3, 4, -1), z)])],
    "Fusion: a result of the loop": [
        Fusion([ops.Reduce(Opcode.ADD, (), x, total), negated(total, y)])
    ],
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_rule_is_named(message):
    with pytest.raises(InvalidGraph, match=message):
        verify([x, flag, varying, stack], Block(BROKEN[message], []))


def test_a_later_block_reads_only_the_results_of_an_earlier_one():
    later = Block([negated(y, z)], [z])
    verify([x], Block([negated(x, y)], [y]), later)
    with pytest.raises(InvalidGraph, match="read before it is written"):
        verify([x], Block([negated(x, y)], []), later)


def test_the_compiler_names_the_pass_at_fault(monkeypatch):
    monkeypatch.setattr(
        passes, "fuse", lambda block, in_lanes: Block([], block.results)
    )
    with pytest.raises(InvalidGraph, match="After fusion"):
        jax.jit(as_member(lambda v: v * 3)).lower(np.ones(2))
