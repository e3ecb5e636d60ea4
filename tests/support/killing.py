"""Killing a real process at a chosen moment. Forking from a warm process makes that cheap."""

import ctypes
import os
import platform
import signal
import struct
import time

import pytest

TRACE_ME, NEXT_CALL, SET_OPTIONS, CALL_INFO, ENTRY = 0, 24, 0x4200, 0x420E, 1
MARK_CALLS = 1
# The system calls that write, truncate, rename or remove.
CHANGES = {
    "x86_64": {1, 18, 20, 40, 77, 82, 83, 84, 87, 263, 264, 316},
    "aarch64": {34, 35, 38, 46, 64, 66, 68, 71, 276},
}


def fork(job, before=lambda: None):
    """Run `job` in a child, whose exit status tells whether it returned."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            before()
            job()
            status = 0
        finally:
            os._exit(status)
    return child


def kill_after(job, seconds):
    child = fork(job)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)


def kill_at(job, moment, number=signal.SIGKILL):
    """Signal `job` just before its n-th change to a file. Returns how many changes it came to.

    `moment` may also be a function, which tells when to send the signal.
    """
    if platform.system() != "Linux" or platform.machine() not in CHANGES:
        pytest.skip("killing at a system call needs Linux on x86-64 or ARM")
    ptrace = ctypes.CDLL(None).ptrace
    ptrace.argtypes = [ctypes.c_long] * 4

    def wait_for_tracer():
        if ptrace(TRACE_ME, 0, 0, 0):
            os._exit(2)
        os.kill(os.getpid(), signal.SIGSTOP)

    child = fork(job, wait_for_tracer)
    if not os.WIFSTOPPED(os.waitpid(child, 0)[1]):
        pytest.skip("this system does not let a process trace its child")
    ptrace(SET_OPTIONS, child, 0, MARK_CALLS)
    info, changes, deliver = ctypes.create_string_buffer(88), 0, 0
    while True:
        ptrace(NEXT_CALL, child, 0, deliver)
        if not os.WIFSTOPPED(status := os.waitpid(child, 0)[1]):
            return changes
        deliver = 0 if os.WSTOPSIG(status) & 0x80 else os.WSTOPSIG(status)
        ptrace(CALL_INFO, child, len(info), ctypes.addressof(info))
        kind, call = struct.unpack_from("B23xQ", info)
        if not deliver and kind == ENTRY and call in CHANGES[platform.machine()]:
            changes += 1
            if moment() if callable(moment) else changes == moment:
                os.kill(child, number)
                moment = None
