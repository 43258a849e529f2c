"""Options and the summary table of `pytest bench`."""

import dataclasses

import pytest
import torch

import mmvram_torch as mm
from mmvram_bench.cases import suite
from mmvram_bench.report import machine, tables, targets
from mmvram_bench.report.results import Result
from mmvram_bench.timing import turns

RESULT_FORMAT = 1
_RESULTS = pytest.StashKey[list]()


def pytest_addoption(parser):
    parser.addoption("--elements", type=int, default=suite.N, help="the length of the 1-D workloads")
    parser.addoption("--rounds", type=int, default=21, help="turns that each contender is timed for")
    parser.addoption(
        "--fresh-pages", action="store_true", help="let every large result pay for its page faults"
    )


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        metafunc.parametrize(
            "case", suite.cases(metafunc.config.getoption("--elements")), ids=lambda case: case.name
        )


def _device():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture(scope="session")
def device(request):
    if not request.config.getoption("--fresh-pages"):
        turns.reuse_memory()
    return _device()


@pytest.fixture
def results(request):
    return request.config.stash.setdefault(_RESULTS, [])


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info.pop("node", None)
    machine_info["mmvram"] = {
        "format": RESULT_FORMAT,
        "version": mm.__version__,
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
        "threads": torch.get_num_threads(),
        **{option: config.getoption(option) for option in ("elements", "rounds", "fresh_pages")},
        "packages": machine.packages(),
        "targets": [dataclasses.asdict(target) for target in targets.ALL],
    }


def pytest_benchmark_update_json(output_json):
    for entry in output_json["benchmarks"]:
        entry["params"] = None  # it holds functions and paths; the name says the same


def pytest_terminal_summary(terminalreporter, config):
    if rows := config.stash.get(_RESULTS, []):
        _report_leads(terminalreporter, rows)


def _report_leads(terminalreporter, rows):
    result = Result(machine.in_full(_device()), "", targets=targets.ALL, rows=tuple(rows))
    shown = {
        "lead over the best peer, and share of the memory limit": tables.cases(rows),
        "targets": tables.target_summary(result, unmeasured=False),
        "not timed": tables.absences(result),
    }
    for title, table in shown.items():
        if table.rows:
            terminalreporter.section(title)
            lines = [[*map(tables.printable, line)] for line in (table.columns, *table.rows)]
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            for line in lines:
                cells = enumerate(zip(line, widths, strict=True))
                terminalreporter.line(
                    "  ".join(
                        f"{cell:{'<' if i < table.labels else '>'}{width}}" for i, (cell, width) in cells
                    )
                )
    for caution in tables.cautions(result):
        terminalreporter.line(caution)
