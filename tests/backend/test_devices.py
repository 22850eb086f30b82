"""`solve_batch` on several devices. Their number is fixed when a process starts."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_workers(tmp_path, *argument_lists, name="sharded_worker.py"):
    script = Path(__file__).with_name(name)
    logs = [tmp_path / f"{k}.log" for k in range(len(argument_lists))]
    # The workers talk over loopback, which a proxy would not reach.
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    with contextlib.ExitStack() as stack:
        workers = []
        for arguments, log in zip(argument_lists, logs, strict=True):
            worker = subprocess.Popen(
                [sys.executable, script, *arguments],
                env=environment,
                stdout=stack.enter_context(log.open("w")),
                stderr=subprocess.STDOUT,
            )
            stack.enter_context(worker)
            stack.callback(worker.kill)
            workers.append(worker)
        for worker, log in zip(workers, logs, strict=True):
            assert worker.wait(timeout=600) == 0, log.read_text()


def test_four_devices(tmp_path):
    run_workers(tmp_path, [])


@pytest.mark.slow
def test_committed_and_sharded_data(tmp_path):
    run_workers(tmp_path, [], name="placed_worker.py")


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_workers(tmp_path, [address, "0"], [address, "1"])
