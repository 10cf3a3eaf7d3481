"""Worker threads that run the parts of a kernel, entirely in compiled code.

Each worker has a mailbox. The caller posts to them, runs part 0, and then takes back every part
that no worker has begun. So a job ends even if the workers are slow to wake, or gone after a fork,
and a second Python thread that finds the pool busy runs all of its parts itself.
"""

import ctypes
import os
import threading

import numpy as np

from opdsl.kernels.compiler import abi
from opdsl.kernels.compiler.abi import FAILED
from opdsl.kernels.compiler.linker import entry_point, keep_forever
from opdsl.kernels.compiler.primitives import (
    atomic_add,
    atomic_load,
    atomic_swap,
    call,
    call_c,
    compare_and_swap,
    words_at,
)
from opdsl.kernels.runtime.cores import thread_count

_MAX_THREADS = 256
_SPINS = 1000  # yields before a worker sleeps: it stays awake between a solver's statements

# Words of the header, and of each mailbox after it. Each of these has 128 bytes to itself.
_RECORD = 16
RUN, _BUSY, _ENTRY, _FRAME, _PARTS, _DONE = range(6)
_STATE, _LOCK, _PART, _RESULT = range(4)
_IDLE, _POSTED, _ASLEEP = range(3)

_records = keep_forever(np.zeros((_MAX_THREADS, _RECORD), np.int64))
ADDRESS: int = _records.ctypes.data
_started = 1
_starting = threading.Lock()


def parts_for(grains: int) -> int:
    """Into how many parts to cut this many grains, each worth a thread. Starts the workers."""
    parts = thread_count()
    if grains < parts:  # `min` and `max` would triple the cost of this call
        parts = grains if grains > 1 else 1
    if parts > _started:
        parts = min(parts, _MAX_THREADS)
        _start(parts)
    return parts


def _run(pool: int, entry: int, frame: int, parts: int) -> int:
    header = words_at(pool)
    shared = compare_and_swap(pool + 8 * _BUSY, 0, 1)
    if shared:
        header[_ENTRY], header[_FRAME], header[_PARTS], header[_DONE] = entry, frame, parts, 0
        for part in range(1, parts):
            mailbox = pool + 8 * _RECORD * part
            if atomic_swap(mailbox, _POSTED) == _ASLEEP:
                call_c("PyThread_release_lock", words_at(mailbox)[_LOCK])
    result, awaited = 0, 0
    for part in range(parts):
        mailbox = pool + 8 * _RECORD * part
        if shared and part > 0 and not compare_and_swap(mailbox, _POSTED, _IDLE):
            awaited += 1
        else:
            result = min(result, call(entry, frame, part, parts, 0))
    if shared:
        while atomic_load(pool + 8 * _DONE) < awaited:
            call_c("sched_yield")
        for part in range(1, parts):
            result = min(result, atomic_swap(pool + 8 * (_RECORD * part + _RESULT), 0))
        atomic_swap(pool + 8 * _BUSY, 0)
    return FAILED if result == FAILED else 0


def _work(mailbox: int) -> None:
    own = words_at(mailbox)
    pool = mailbox - 8 * _RECORD * own[_PART]
    header = words_at(pool)
    spins = 0
    while spins >= 0:
        if atomic_load(mailbox) == _POSTED and compare_and_swap(mailbox, _POSTED, _IDLE):
            own[_RESULT] = call(header[_ENTRY], header[_FRAME], own[_PART], header[_PARTS], 0)
            atomic_add(pool + 8 * _DONE, 1)
            spins = 0
        elif spins < _SPINS:
            call_c("sched_yield")
            spins += 1
        elif compare_and_swap(mailbox, _IDLE, _ASLEEP):
            call_c("PyThread_acquire_lock", own[_LOCK], 1)
            spins = 0


def _start(threads: int) -> None:
    global _started
    pointer = ctypes.c_void_p
    new_lock = ctypes.PYFUNCTYPE(pointer)(("PyThread_allocate_lock", ctypes.pythonapi))
    acquire = ctypes.PYFUNCTYPE(None, pointer, ctypes.c_int)(
        ("PyThread_acquire_lock", ctypes.pythonapi)
    )
    spawn = ctypes.PYFUNCTYPE(None, pointer, pointer)(
        ("PyThread_start_new_thread", ctypes.pythonapi)
    )
    run, work = entry_point(_run, abi.words(4)), entry_point(_work, abi.words(1))
    with _starting:
        _records[0, RUN] = run
        for part in range(_started, threads):
            lock = new_lock()
            acquire(lock, 1)
            _records[part, _LOCK], _records[part, _PART] = lock, part
            spawn(work, _records[part].ctypes.data)
            _started = part + 1


def _forget_workers() -> None:
    global _started, _starting
    _records[1:] = 0
    _records[0, _BUSY] = 0
    _started, _starting = 1, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
