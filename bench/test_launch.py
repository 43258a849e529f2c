"""Times the host's side of GPU calls against a stub driver, with prepared launches and with Triton's own."""

import pytest

pytest.importorskip("triton")
import launches


@pytest.mark.parametrize("sender", ["mmvram", "triton"])
@pytest.mark.parametrize("n", [1000, 100_000])
@pytest.mark.parametrize("name", launches.calls(1))
def test_launch(benchmark, request, name, n, sender):
    call = launches.calls(n)[name]
    benchmark.group = f"launch {name}, n={n}"
    with launches.stubbed(prepared=sender == "mmvram"):
        benchmark.extra_info["function_calls"] = launches.function_calls(call)
        rounds = max(30, request.config.getoption("--benchmark-min-rounds"))
        benchmark.pedantic(call, rounds=rounds, iterations=20, warmup_rounds=1)
