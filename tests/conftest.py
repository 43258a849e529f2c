import contextlib
import functools
import gc
import importlib
import random
import sys

import pytest
import torch
from hypothesis import HealthCheck, settings

from mmvram_bench.timing import turns
from mmvram_torch import cli

pytest.register_assert_rewrite("support")
from support import Backend, needs_triton  # noqa: E402

# Numba and the interpreter make objects by the million, and each full collection walks all of torch's.
gc.set_threshold(50_000, 20, 20)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_GPUS = ["cuda"] if torch.cuda.is_available() else []
_BACKENDS = [
    "cpu-auto",
    *(
        pytest.param(f"{name}-{unit}", marks=needs_triton)
        for name in ["interpreter", *_GPUS]
        for unit in ("mmu", "vector")
    ),
]


@pytest.fixture(autouse=True)
def _seeded_and_poisoned(monkeypatch):
    """In deterministic mode torch fills new tensors, outputs and carries alike, with NaN or INT_MAX."""
    monkeypatch.delenv("MMVRAM_BACKEND", raising=False)
    monkeypatch.delenv("MMVRAM_CHECK", raising=False)
    torch.manual_seed(0)
    torch.use_deterministic_algorithms(True, warn_only=True)


@functools.cache
def _install_simulator(folder, target):
    """It changes how Triton compiles, for the rest of the process."""
    sys.path.append(str(folder.parent))
    importlib.import_module(folder.name).install(target, order="shuffled")


def _start(name, monkeypatch, options=None):
    kind, unit = name.split("-")
    if kind == "interpreter" and options.simulate:
        if not options.simulator.is_dir():
            pytest.skip(f"no simulator in {options.simulator}; pass --simulator")
        _install_simulator(options.simulator, options.simulate)
        monkeypatch.setenv("MMVRAM_BACKEND", "driver")
        kind = "simulator"
    elif kind == "interpreter":
        from mmvram_kernels.gpu.debug import interpreter

        monkeypatch.setenv("MMVRAM_BACKEND", "interpreter")
        monkeypatch.setattr(
            interpreter, "program_order", lambda count: random.Random(count).sample(range(count), count)
        )
    return Backend(kind, "cuda" if kind == "cuda" else "cpu", unit)


@pytest.fixture(params=_BACKENDS)
def backend(request, monkeypatch):
    return _start(request.param, monkeypatch, request.config.option)


@pytest.fixture(params=_BACKENDS[1:])
def triton_backend(request, monkeypatch):
    return _start(request.param, monkeypatch, request.config.option)


@pytest.fixture(params=_BACKENDS[1::2])
def mmu(request, monkeypatch):
    return _start(request.param, monkeypatch, request.config.option)


@pytest.fixture(params=[_BACKENDS[0], *_BACKENDS[1::2]])
def either_backend(request, monkeypatch):
    """For ops that have no `unit`."""
    return _start(request.param, monkeypatch, request.config.option)


@pytest.fixture(params=_BACKENDS[1:3])
def interpreted(request, monkeypatch):
    return _start(request.param, monkeypatch, request.config.option)


@pytest.fixture
def cpu(monkeypatch):
    return _start("cpu-auto", monkeypatch)


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs the command in this process, and returns its exit code, output and errors."""
    monkeypatch.setattr(turns, "reuse_memory", lambda: None)

    def run_command(*arguments):
        monkeypatch.setattr(sys, "argv", ["mmvram", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            cli.main()
        return exit_.value.code, *capsys.readouterr()

    return run_command


@pytest.fixture(scope="session")
def pool(tmp_path_factory):
    """Four Gloo processes."""
    from ranks import Pool

    with contextlib.closing(Pool(tmp_path_factory.mktemp("ranks"))) as started:
        yield started
