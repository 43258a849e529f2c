"""Runs tests on real Gloo processes, which start once and serve many tests."""

import datetime
import fcntl
import functools
import inspect
import itertools
import multiprocessing
import multiprocessing.connection
import os
import runpy
import sys
import traceback
from dataclasses import dataclass

import pytest
import torch
import torch.distributed as dist

from mmvram_torch.dispatch import backends

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
# Long enough for one rank to compile its kernels on a busy machine while the others wait.
_PATIENCE = 600


@dataclass
class World:
    """What a test gets on each rank. All draw the same random numbers, so each knows the whole input."""

    group: dist.ProcessGroup
    rank: int
    size: int

    def cuts(self, n):
        """Ways to shard n elements: evenly, with an empty rank in each place, and with single elements."""
        if self.size == 1:
            return [[0, n]]
        even = [n * rank // self.size for rank in range(self.size + 1)]
        fewer = [n * rank // (self.size - 1) for rank in range(self.size)]
        gaps = [[*fewer[: rank + 1], *fewer[rank:]] for rank in range(self.size)]
        return [even, *gaps, [*range(self.size), n], [0, *range(n - self.size + 1, n + 1)]]

    def part(self, whole, cuts, dim=0):
        return whole.narrow(dim, cuts[self.rank], cuts[self.rank + 1] - cuts[self.rank])

    def join(self, part, dim=0):
        return torch.cat([parts[0] for parts in self._everyones([part])], dim)

    def totals(self, parts):
        return [sum(column) for column in zip(*self._everyones(parts), strict=True)]

    def _everyones(self, tensors):
        """As lists, which pickle far faster than tensors do."""
        found = [None] * self.size
        dist.all_gather_object(found, [(t.tolist(), t.dtype, t.shape) for t in tensors], group=self.group)
        return [[torch.tensor(data, dtype=dtype).view(shape) for data, dtype, shape in row] for row in found]


class Pool:
    def __init__(self, folder, size=4, timeout=_PATIENCE):
        self.folder, self.size, self.timeout, self.starts = folder, size, timeout, itertools.count()
        self.processes, self.pipes = [], []

    def run(self, function, size, may_die=(), **arguments):
        """Calls `function(world, **arguments)` on the first `size` ranks, and returns what they return."""
        if not self.processes:
            self._start()
        waiting, results = {pipe: rank for rank, pipe in enumerate(self.pipes[:size])}, [None] * size
        for pipe in waiting:
            pipe.send((inspect.getfile(function), function.__name__, size, arguments))
        try:
            while waiting:
                ready = multiprocessing.connection.wait(waiting, _PATIENCE)
                assert ready, f"ranks {list(waiting.values())} hang"
                for pipe in ready:
                    rank = waiting.pop(pipe)
                    if rank not in may_die:
                        failure, results[rank] = pipe.recv()
                        if failure:
                            pytest.fail(f"on rank {rank} of {size}:\n{failure}", pytrace=False)
        except BaseException:
            self.close()  # the others may be waiting for the one that failed
            raise
        return results

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
        self.processes, self.pipes = [], []

    def _start(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(
            ["mmvram_torch.distributed", "mmvram_kernels.cpu.scan.scan", "torch._dynamo", "pytest"]
        )
        store = self.folder / f"store-{next(self.starts)}"
        for rank in range(self.size):
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(theirs, store, rank, self.size, self.timeout), daemon=True
            )
            process.start()
            theirs.close()
            self.processes.append(process)
            self.pipes.append(ours)


def on_ranks(*sizes):
    """Makes a test of `function(world, ...)`, for groups of each of these sizes."""

    def decorate(function):
        @functools.wraps(function)
        def test(pool, size, **arguments):
            pool.run(function, size, **arguments)

        own = list(inspect.signature(function).parameters.values())[1:]
        test.__signature__ = inspect.Signature(
            [*list(inspect.signature(test, follow_wrapped=False).parameters.values())[:2], *own]
        )
        return pytest.mark.parametrize("size", sizes, ids="{}-ranks".format)(test)

    return decorate


def without_reading_on_the_host():
    """Takes the path of a GPU, which must not look at values, with the CPU's kernels."""
    return backends.forcing(backends.Backend("cpu", (), checks_first=False, reads_values=False))


def _serve(pipe, store, rank, size, timeout):
    for name in ("MMVRAM_BACKEND", "MMVRAM_CHECK"):
        os.environ.pop(name, None)
    os.environ.update(LOOPBACK, TORCHINDUCTOR_COMPILE_THREADS="1")
    torch.set_num_threads(1)
    torch.use_deterministic_algorithms(True, warn_only=True)  # fills new tensors with NaN
    _compile_in_turns(store.with_suffix(".lock"))
    timeout = datetime.timedelta(seconds=timeout)
    dist.init_process_group("gloo", init_method=store.as_uri(), rank=rank, world_size=size, timeout=timeout)
    groups = {count: dist.new_group(range(count), timeout) for count in range(1, size)} | {size: None}
    load = functools.cache(runpy.run_path)
    while True:
        try:
            path, name, count, arguments = pipe.recv()
        except EOFError:
            return
        try:
            function = inspect.unwrap(load(path)[name])
            torch.manual_seed(0)
            pipe.send((None, function(World(groups[count], rank, count), **arguments)))
        except BaseException:
            pipe.send((traceback.format_exc(), None))


def _compile_in_turns(lock):
    """So that one rank compiles a kernel, and the others find it in the cache."""
    from mmvram_kernels.cpu.runtime import compiler

    load_or_compile = compiler.address_of_kernel

    def in_turn(*arguments):
        with lock.open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            return load_or_compile(*arguments)

    compiler.address_of_kernel = in_turn
