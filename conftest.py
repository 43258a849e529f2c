"""Options shared by `tests` and `bench`."""

from pathlib import Path

import pytest

_DEFAULT_MATRICES = Path(__file__).resolve().parent.parent / "shared" / "matrices"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--matrices", type=Path, default=_DEFAULT_MATRICES, help="a folder of Matrix Market files"
    )


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "matrix_file" in metafunc.fixturenames:
        folder = metafunc.config.getoption("--matrices")
        absent = pytest.param(
            None, marks=pytest.mark.skip(reason=f"no matrices in {folder}; pass --matrices")
        )
        files = [pytest.param(path, id=path.stem) for path in sorted(folder.glob("*.mtx"))]
        metafunc.parametrize("matrix_file", files or [absent])
