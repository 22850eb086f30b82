"""The function that XLA calls. It shares out a batch among XLA's own threads.

No thread waits for another. Each takes chunks of members from a counter, and the one that
ends the last chunk tells XLA, through a future.
"""

import ctypes
import functools
from ctypes import c_int, c_int64, c_void_p
from typing import Any

from ..runtime import ffi, symbols
from .ir import Function, Module, call_external
from .registers import ADDRESS, INT32, INT64, Register, type_name

ALIGNMENT = 64
NAME = "handler"

_Job = ffi.structure(
    "Job",
    members=c_int64,
    span=c_int64,
    chunks=c_int64,
    taken=c_int64,
    ended=c_int64,
    holders=c_int64,
    api=c_void_p,
    future=c_void_p,
    failure=c_void_p,
    arrays=c_void_p,
)
"""One call. A chunk has `span` members. `failure` is a message, and `arrays` goes on."""
_TYPES = {c_void_p: ADDRESS, c_int64: INT64, ctypes.c_size_t: INT64, c_int: INT32}


class _Record:
    """A C structure in the memory of compiled code."""

    def __init__(self, layout: Any, address: Register):
        self._layout = layout
        self._types = dict(layout._fields_)
        self.address = address

    def place(self, name: str) -> Register:
        return self.address.moved(getattr(self._layout, name).offset)

    def __getitem__(self, name: str) -> Any:
        if (kind := self._types[name]) in _TYPES:
            return self.place(name).load(_TYPES[kind])
        return _Record(kind, self.place(name))

    def update(self, **fields: Any) -> None:
        for name, value in fields.items():
            if not isinstance(value, Register):
                value = self.address.code.literal(value, _TYPES[self._types[name]])
            self.place(name).store(value)


def _ask(api: Register, name: str, **fields: Any) -> tuple[Register, _Record]:
    """Call XLA. The results are its error or null, and the arguments after the call."""
    code = api.code
    layout = ffi.ARGUMENTS[name]
    arguments = _Record(layout, code.stack(ctypes.sizeof(layout)))
    arguments.update(struct_size=ctypes.sizeof(layout), extension_start=0, **fields)
    result = None if name == "error_destroy" else ADDRESS
    return code.call(
        _Record(ffi.Api, api)[name], [arguments.address], result
    ), arguments


def _text(code: Function, name: str, text: str) -> Register:
    return code.address_of(name, code.module.constant(name, text.encode() + b"\0"))


def _allocate(code: Function, size: int) -> Register:
    return call_external(
        code, "malloc", symbols.in_c("malloc"), [code.integer(size)], ADDRESS
    )


def _free(memory: Register) -> None:
    call_external(memory.code, "free", symbols.in_c("free"), [memory])


def _release(job: _Record) -> None:
    with job.address.code.when(job.place("holders").fetch_add(-1).equals(1)):
        _free(job.address)


def define_handler(
    module: Module, operands: int, results: int, lanes: int, work: int
) -> None:
    """The module must have two functions, which return null or the message of a failure.

    `prepare(arrays, work)` does what all members share. `tile(arrays, work, first, count,
    chunk, is_first)` runs up to `lanes` members. `arrays` lists the addresses of operands and
    results, and the first operand holds the number of members and the span of a chunk.
    """
    shortage = f"Out of memory: each thread of a gordax solve needs {work:,} bytes."

    def no_memory(code: Function) -> Register:
        return _text(code, "shortage", shortage)

    def error(api: Register, message: Register) -> Register:
        is_shortage = message.equals(no_memory(api.code))
        kind = is_shortage.select(
            api.code.literal(ffi.RESOURCE_EXHAUSTED, INT32), ffi.INTERNAL
        )
        return _ask(api, "error_create", message=message, code=kind)[0]

    def worker(code: Function, address: Register) -> None:
        job = _Record(_Job, address)
        # A thread that starts late must not touch the arrays, which may be gone.
        chunk = job.place("taken").fetch_add(1)
        with code.when(chunk < job["chunks"]):
            memory = _allocate(code, work + ALIGNMENT)
            count = _take_chunks(code, job, chunk, memory, no_memory(code), lanes)
            _free(memory)
            is_last = (job.place("ended").fetch_add(count) + count).equals(
                job["chunks"]
            )
            api = job["api"]
            future = job["future"]
            failure = job["failure"]
            with code.when(is_last & future.differs(0) & failure.equals(0)):
                _ask(api, "future_set_available", future=future)
            with code.when(is_last & future.differs(0) & failure.differs(0)):
                _ask(api, "future_set_error", future=future, error=error(api, failure))
        _release(job)

    def handler(code: Function, address: Register) -> Register:
        frame = _Record(ffi.CallFrame, address)
        null = code.literal(0, ADDRESS)
        _answer_for_metadata(code, frame)
        size = _Job.arrays.offset + ADDRESS.itemsize * (operands + results)
        job = _Record(_Job, _allocate(code, size))
        api = frame["api"]
        with code.when(job.address.equals(0)):
            code.leave(error(api, no_memory(code)))
        _fill(code, job, frame, operands, results)
        is_alone = _start_helpers(code, job, frame)
        code.call("worker", [job.address])
        with code.when(is_alone):
            failure = job["failure"]
            _release(job)
            with code.when(failure.differs(0)):
                code.leave(error(api, failure))
            code.leave(null)
        _release(job)
        return null

    module.define("worker", [ADDRESS], worker)
    module.define(NAME, [ADDRESS], handler)


def _answer_for_metadata(code: Function, frame: _Record) -> None:
    """The version is XLA's own, which `ffi.interface` has found to fit."""
    extension = _Record(ffi.Extension, frame["extension_start"])
    with code.when(extension.address.differs(0)):
        with code.when(extension["type"].equals(ffi.METADATA_EXTENSION)):
            major, minor = ffi.interface().version
            metadata = _Record(ffi.Metadata, extension["metadata"])
            metadata["api_version"].update(major=major, minor=minor)
            metadata.update(traits=0)
            code.leave(code.literal(0, ADDRESS))


def _fill(
    code: Function, job: _Record, frame: _Record, operands: int, results: int
) -> None:
    """The frame ends with the call, so the job keeps what the other threads need of it."""
    arrays = job.place("arrays")
    size = ADDRESS.itemsize
    for side, first, count in (
        ("operands", 0, operands),
        ("results", operands, results),
    ):
        buffers = frame[side]["buffers"]
        for k in code.range(0, count):
            buffer = _Record(ffi.Buffer, buffers.moved(k * size).load(ADDRESS))
            arrays.moved((k + first) * size).store(buffer["data"])
    sizes = arrays.load(ADDRESS)
    members, span = (sizes.moved(4 * k).load(INT32).as_integer(INT64) for k in (0, 1))
    job.update(members=members, span=span, chunks=(members + span - 1) / span)
    job.update(taken=0, ended=0, holders=2, api=frame["api"], future=0, failure=0)


def _start_helpers(code: Function, job: _Record, frame: _Record) -> Register:
    """The result says that there are none, so that the call ends before it returns."""
    ask = functools.partial(_ask, frame["api"])
    context = frame["context"]
    count = code.stack(INT64.itemsize)
    count.store(code.integer(1))
    # Without a pool both requests fail, and this thread does all the work.
    refusal, _ = ask("count_threads", context=context, count=count)
    with code.when(refusal.differs(0)):
        ask("error_destroy", error=refusal)
    threads = count.load(INT64).lesser(job["chunks"])
    with code.when(threads > 1):
        future = ask("future_create", future=0)[1]["future"]
        job.update(future=future, holders=threads + 1)
        frame.update(future=future)
        task = code.address_of("worker", f"void ({type_name(ADDRESS)})")
        for _ in code.range(1, threads):
            refusal, _ = ask("schedule", context=context, task=task, data=job.address)
            with code.when(refusal.differs(0)):
                ask("error_destroy", error=refusal)
                _release(job)
    return threads <= 1


def _take_chunks(
    code: Function,
    job: _Record,
    first: Register,
    memory: Register,
    shortage: Register,
    lanes: int,
) -> Register:
    """Run chunks until none is left, and count them. After a failure, only count."""
    work = memory.moved(-memory.cast("ptrtoint", INT64) & (ALIGNMENT - 1))
    arrays = job.place("arrays")
    chunk = code.stack(8)
    count = code.stack(8)

    def note(failure: Register) -> None:
        with code.when(failure.differs(0)):
            job.update(failure=failure)

    note(memory.equals(0).select(shortage, 0))
    with code.when(memory.differs(0)):
        note(code.call("prepare", [arrays, work], ADDRESS))
    chunk.store(first)
    count.store(code.integer(0))
    with code.repeat() as go_on_if:
        own = chunk.load(INT64)
        go_on_if(own < job["chunks"])
        start = own * job["span"]
        stop = (start + job["span"]).lesser(job["members"])
        for member in code.range(start, stop, lanes):
            given = [member, (stop - member).lesser(lanes), own, member.equals(start)]
            with code.when(job["failure"].equals(0)):
                note(code.call("tile", [arrays, work, *given], ADDRESS))
        count.store(count.load(INT64) + 1)
        chunk.store(job.place("taken").fetch_add(1))
    return count.load(INT64)
