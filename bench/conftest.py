"""Options, rows and the summary table of `pytest bench`."""

import dataclasses

import pytest
import torch

import mmvram_torch as mm
import roster
from mmvram_bench.cases import suite
from mmvram_bench.report import machine, tables, targets
from mmvram_bench.report.results import PYTEST_FORMAT, Result
from mmvram_bench.timing import turns
from races import Entry, Races

_RACES = pytest.StashKey[Races]()
_ROUNDS, _PLUGINS_MIN_ROUNDS = 21, 5
_PARAMS = ("case", "op", "contender", "role", "clock")


def pytest_addoption(parser):
    parser.addoption("--elements", type=int, default=suite.N, help="the length of the 1-D workloads")
    parser.addoption(
        "--rounds", type=int, help=f"turns that each contender is timed for (default: {_ROUNDS})"
    )
    parser.addoption(
        "--fresh-pages", action="store_true", help="let every large result pay for its page faults"
    )


def pytest_configure(config):
    if not hasattr(config.option, "benchmark_min_rounds"):
        raise pytest.UsageError("the benchmarks need pytest's benchmark plugin: pip install pytest-benchmark")


def _rounds(config):
    """--benchmark-min-rounds raises --rounds, but its default does not."""
    rounds = config.getoption("--rounds") or _ROUNDS
    fewest = config.getoption("--benchmark-min-rounds")
    is_given = any(str(word).startswith("--benchmark-min-rounds") for word in config.invocation_params.args)
    return max(rounds, fewest) if is_given or fewest != _PLUGINS_MIN_ROUNDS else rounds


def _cases_by_id(test, config):
    if test == "test_op":
        return {case.name: case for case in suite.cases(config.getoption("--elements"))}
    found = {}
    for path in sorted(config.getoption("--matrices").glob("*.mtx")):
        own_type, unplanned, planned, *_ = suite.file_cases(path, path.stem)
        in_fp32 = {f"{path.stem}-unplanned": unplanned, f"{path.stem}-planned": planned}
        found |= {path.stem: own_type} if test == "test_real_matrix" else in_fp32
    return found


def pytest_generate_tests(metafunc):
    if "entry" not in metafunc.fixturenames:
        return
    entries = [
        pytest.param(Entry(case, contender, i == 0), id=f"{name}-{contender.label}" if i else name)
        for name, case in _cases_by_id(metafunc.function.__name__, metafunc.config).items()
        for i, contender in enumerate(roster.contenders(case, _device()))
    ]
    absent = pytest.mark.skip(
        reason=f"no matrices in {metafunc.config.getoption('--matrices')}; pass --matrices"
    )
    metafunc.parametrize("entry", entries or [pytest.param(None, marks=absent)])


def _entry_of(item):
    return item.callspec.params.get("entry") if hasattr(item, "callspec") else None


def pytest_itemcollected(item):
    """More words for -k."""
    if entry := _entry_of(item):
        item.extra_keyword_matches.update((entry.contender.label, entry.contender.role))


def _device():
    return (
        torch.device("cuda", torch.cuda.current_device())
        if torch.cuda.is_available()
        else torch.device("cpu")
    )


@pytest.fixture(scope="session")
def races(request):
    config = request.config
    if not config.getoption("--fresh-pages"):
        turns.reuse_memory()
    chosen = filter(None, map(_entry_of, request.session.items))
    return config.stash.setdefault(_RACES, Races(chosen, _device(), _rounds(config)))


@pytest.fixture
def device():
    return _device()


@pytest.fixture
def rounds(request):
    return _rounds(request.config)


@pytest.hookimpl(wrapper=True, optionalhook=True)
def pytest_benchmark_group_stats(benchmarks):
    """Grouping by a parameter fails on a row that lacks it, as those of launches and of scaling do."""
    for row in benchmarks:
        row["params"] = dict.fromkeys(_PARAMS, "none") | (row["params"] or {})
    return (yield)


@pytest.hookimpl(optionalhook=True)
def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info.pop("node", None)
    machine_info["mmvram"] = {
        "format": PYTEST_FORMAT,
        "version": mm.__version__,
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
        "threads": torch.get_num_threads(),
        **{option: config.getoption(option) for option in ("elements", "fresh_pages")},
        "rounds": _rounds(config),
        "packages": machine.packages(),
        "targets": [dataclasses.asdict(target) for target in targets.ALL],
    }


def pytest_terminal_summary(terminalreporter, config):
    if _RACES in config.stash and (rows := config.stash[_RACES].rows):
        _report_leads(terminalreporter, rows)


def _report_leads(terminalreporter, rows):
    result = Result(machine.in_full(_device()), "", targets=targets.ALL, rows=tuple(rows))
    shown = {
        "lead over the best peer, and share of the memory limit": tables.cases(rows),
        "kernels alone, replayed from a CUDA graph": tables.kernels(rows),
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
