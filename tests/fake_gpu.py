"""Stand-ins for the parts of `torch.cuda` that timing uses, with the rules that the real ones enforce."""

import contextlib
import types

import torch

from mmvram_bench.timing import graphs

GPU = torch.device("cuda", 0)
L2_BYTES = 1000


class FakeGpu:
    """Its clock advances only by `host` and `kernel`, and a replay repeats only the kernels."""

    def __init__(self, monkeypatch):
        self.ms, self.log, self.stream, self.recording, self.sync_mode = 0, [], "default", None, 0
        gpu, ones = self, torch.ones

        class Event:
            def __init__(self, enable_timing):
                self.done = False

            def record(self, stream):
                self.time = gpu.ms
                gpu.log.append("event")

            def synchronize(self):
                self.done = True

            def elapsed_time(self, end):
                assert end.done
                return end.time - self.time

        class Graph:
            def capture_begin(self, capture_error_mode):
                assert (gpu.stream, gpu.recording) == ("side", None)
                gpu.recording = self.kernels = []

            def capture_end(self):
                gpu.recording = None

            def replay(self):
                for kernel in self.kernels:
                    gpu.kernel(*kernel)

        def filler_or_ones(*size, device=None):
            if device != GPU:
                return ones(*size)
            return types.SimpleNamespace(sum=lambda: self.log.append(f"read {4 * size[0]}"))

        properties = types.SimpleNamespace(L2_cache_size=L2_BYTES, total_memory=1 << 36)
        stand_ins = {
            "Event": Event,
            "CUDAGraph": Graph,
            "stream": self._on_stream,
            "current_stream": lambda device: self.stream,
            "get_device_properties": lambda device: properties,
            "synchronize": lambda device: self.wait(),
            "device": lambda device: contextlib.nullcontext(),
            "empty_cache": lambda: None,
            "get_sync_debug_mode": lambda: self.sync_mode,
            "set_sync_debug_mode": lambda mode: setattr(self, "sync_mode", mode),
        }
        for name, stand_in in stand_ins.items():
            monkeypatch.setattr(torch.cuda, name, stand_in)
        monkeypatch.setattr(graphs, "_stream", lambda device: "side")
        monkeypatch.setattr(torch, "ones", filler_or_ones)

    @contextlib.contextmanager
    def _on_stream(self, stream):
        before, self.stream = self.stream, stream
        try:
            yield
        finally:
            self.stream = before

    def host(self, ms):
        self.ms += ms

    def kernel(self, ms, name=None):
        if self.recording is None:
            self.ms += ms
            self.log.append(name)
        else:
            self.recording.append((ms, name))

    def wait(self):
        if self.sync_mode == "error":
            raise RuntimeError("called a synchronizing CUDA operation")
        assert self.recording is None, "a wait has spoilt the stream"
        self.log.append("wait")

    def call(self, host, kernel, waits=False):
        self.host(host)
        self.kernel(kernel)
        if waits:
            self.wait()
        return torch.zeros(1)
