"""Options shared by `tests` and `bench`."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

_SHARED = Path(__file__).resolve().parent.parent / "shared"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--matrices", type=Path, default=_SHARED / "matrices", help="a folder of Matrix Market files"
    )
    parser.addoption("--simulate", metavar="TARGET", help="run the Triton kernels' PTX for sm_80 or sm_90")
    parser.addoption("--simulator", type=Path, default=_SHARED / "ptxsim", help="the PTX simulator's folder")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "matrix_file" in metafunc.fixturenames:
        files = sorted(metafunc.config.getoption("--matrices").glob("*.mtx"))
        sources = [pytest.param(path, id=path.stem) for path in files] or ["graph", "mesh", "rectangle"]
        metafunc.parametrize("matrix_file", sources, indirect=True)


@pytest.fixture
def matrix_file(request: pytest.FixtureRequest, tmp_path: Path) -> Path:
    """A file from the folder of matrices. If that has none, it is one that is made here."""
    if isinstance(request.param, Path):
        return request.param
    generator = np.random.default_rng(0)
    if request.param == "graph":  # a few long rows among many short and empty ones
        rows, columns = (900 * generator.random((2, 6000)) ** 4).astype(int)
        matrix = scipy.sparse.csr_array((np.ones(6000), (rows, columns)), shape=(900, 900))
    elif request.param == "mesh":  # symmetric, with dense blocks
        line = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
        matrix = scipy.sparse.kron(scipy.sparse.kronsum(line, line), np.ones((3, 3)), "csr")
    else:
        dense = generator.standard_normal((60, 400, 2)).view(complex)[..., 0]
        matrix = scipy.sparse.csr_array(dense * (generator.random(dense.shape) < 0.05))
    scipy.io.mmwrite(path := tmp_path / f"{request.param}.mtx", matrix)
    return path
