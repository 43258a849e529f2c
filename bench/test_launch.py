"""Times the host's side of GPU calls against a stub driver, with prepared launches and with Triton's own."""

import pytest

pytest.importorskip("triton")
import launches


@pytest.mark.parametrize("sender", ["mmvram", "triton"])
@pytest.mark.parametrize("n", [1000, 100_000])
@pytest.mark.parametrize("name", launches.calls(1))
def test_launch(benchmark, name, n, sender):
    call = launches.calls(n)[name]
    benchmark.group = f"launch {name}, n={n}"
    with launches.stubbed(prepared=sender == "mmvram"):
        benchmark.extra_info["function_calls"] = launches.function_calls(call)
        benchmark.pedantic(call, rounds=30, iterations=20, warmup_rounds=1)
