"""Options shared by `tests` and `bench`."""

from pathlib import Path

import pytest

_SHARED = Path(__file__).resolve().parent.parent / "shared"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--matrices", type=Path, default=_SHARED / "matrices", help="a folder of Matrix Market files"
    )
    parser.addoption("--simulate", metavar="TARGET", help="run the Triton kernels' PTX for sm_80 or sm_90")
    parser.addoption("--simulator", type=Path, default=_SHARED / "ptxsim", help="the PTX simulator's folder")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "matrix_file" in metafunc.fixturenames:
        folder = metafunc.config.getoption("--matrices")
        absent = pytest.param(
            None, marks=pytest.mark.skip(reason=f"no matrices in {folder}; pass --matrices")
        )
        files = [pytest.param(path, id=path.stem) for path in sorted(folder.glob("*.mtx"))]
        metafunc.parametrize("matrix_file", files or [absent])
