"""Weak scaling from one rank to two, beside a copy's. A missed target is only reported."""

import scaling
from mmvram_bench.cases.workloads import COPY


def test_weak_scaling(benchmark, request, rounds, capsys):
    """pytest-benchmark's own time is that of the whole run: the figures are in `extra_info`."""
    elements, fresh_pages = map(request.config.getoption, ("--elements", "--fresh-pages"))
    results = benchmark.pedantic(scaling.measure, (elements, rounds), {"fresh_pages": fresh_pages}, rounds=1)
    assert [name for name, row in results.items() if row.bytes_received == 0] == [COPY]
    if benchmark.disabled:
        return
    target = scaling.TARGET if elements == scaling.TARGET_ELEMENTS else None
    rows = {name: row._asdict() | {"efficiency": row.efficiency} for name, row in results.items()}
    benchmark.extra_info.update(scaling=rows, target=target)

    layout = "{:<32} {:>8} {:>8} {:>8} {:>8} {:>15} {}"
    with capsys.disabled():
        print(f"\nweak scaling at {elements:,} fp32 elements a rank, one thread each: medians in ms")
        print(layout.format("workload", "1 rank", "2 ranks", "scaling", COPY, "bytes received", "target"))
        for name, row in results.items():
            verdict = ""
            if target is not None and name != COPY:
                verdict = f"{target:.0%} {'met' if row.efficiency >= target else 'MISSED'}"
            times = f"{row.alone_ms:.2f}", f"{row.together_ms:.2f}"
            shares = f"{row.efficiency:.0%}", f"{results[COPY].efficiency:.0%}"
            print(layout.format(name, *times, *shares, row.bytes_received, verdict))
