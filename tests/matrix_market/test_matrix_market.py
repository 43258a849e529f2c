import bz2
import gzip
import io
import itertools
import math
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mmvram_torch as mm

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "% a comment\n2 2 2\n1 1 1.5\n2 2 250\n"
DIAGONAL = [[1.5, 0], [0, 250]]


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "m.mtx"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        A = mm.read_matrix(path, **options)
        torch.sparse_csr_tensor(A.crow_indices(), A.col_indices(), A.values(), A.shape, check_invariants=True)
        return A

    return read_content


def archive(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "latin-1 comment": CLEAN.replace("a comment", "é").encode("latin-1"),
    "lower banner": CLEAN.lower(),
    "upper": CLEAN.upper(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "plus": CLEAN.replace("250", "+250"),
    "comment between": CLEAN.replace("1.5\n", "1.5 % here\n% and here\n"),
    "trailing space": CLEAN[:-1] + " ",
    "ctrl-z": CLEAN + "\x1a",
    "fortran": CLEAN.replace("250", "2.5D+02"),
    "fortran without letter": CLEAN.replace("250", "0.25+003"),
    "comma": CLEAN.replace("1.5", "1,5"),
    "comma settled by another": CLEAN.replace("1.5", "1,500").replace("250", "250,0"),
    "float indices": CLEAN.replace("1 1 1.5", "1.0 1e0 1.5"),
    "duplicates, unsorted": BANNER + "2 2 3\n2 2 200\n1 1 1.5\n2 2 50\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "suitesparse": archive({"m/m_b.mtx": "other", "m/m.mtx": CLEAN, "m/README": ""}),
    "one file in an archive": archive({"any.mtx": CLEAN}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_files_as_people_save_them(read, name):
    assert read(SPELLINGS[name]).to_dense().tolist() == DIAGONAL


def _with(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}"


FAULTS = {
    "line 4: the value '1.5' is not an integer, as the banner says": CLEAN.replace("real", "integer"),
    "line 4: the row '0' is out of range: indices start at 1": CLEAN.replace("1 1 1.5", "0 0 1.5"),
    "line 5: the column '3' is out of range.* end at 2": CLEAN.replace("2 2 250", "2 3 250"),
    "declares 3 entries, but 2 were found": CLEAN.replace("2 2 2\n", "2 2 3\n"),
    "declares 1 entries, but 2 were found": CLEAN.replace("2 2 2\n", "2 2 1\n"),
    "declares 99,999,999,999 entries, past the size limit of 250,000,000": CLEAN.replace(
        "2 2 2\n", "2 2 99999999999\n"
    ),
    "declares 99,999,999,999 rows, past the size limit": CLEAN.replace("2 2 2\n", "99999999999 2 2\n"),
    "10,000,000,000 entries, past the size limit": _with("array real general", "100000 100000\n"),
    "line 4: the value '1,500' could have a decimal comma or a thousands": CLEAN.replace("1.5", "1,500"),
    "line 4: the value '1.5x' is not a number": CLEAN.replace("1.5", "1.5x"),
    "line 4: the value '1-5' is not a number": CLEAN.replace("1.5", "1-5"),
    r"line 4: the value '\\x1b\[2J' is not": CLEAN.replace("1.5", "\x1b[2J"),
    "line 4: the value '1e999' does not fit float64": CLEAN.replace("1.5", "1e999"),
    "line 3: the value '9223372036854775808' does not fit int64": _with(
        "coordinate integer general", f"1 1 1\n1 1 {2**63}\n"
    ),
    "line 4: expected row, column, value; got '1 1'": CLEAN.replace(" 1.5", ""),
    "line 4: expected row, column, value; got '1 1 1 500'": CLEAN.replace("1.5", "1 500"),
    "line 3: expected the numbers of rows, columns, entries": CLEAN.replace("2 2 2\n", "2 -2 2\n"),
    "line 1: the field must be .*'quaternion'": CLEAN.replace("real", "quaternion"),
    "line 1: the banner must give": CLEAN.replace(" general", ""),
    "line 1: expected the banner": "2 2 2\n",
    "no '%%MatrixMarket' banner": "",
    "ends before its size line": BANNER,
    "line 1 is longer than": "x" * 2**21,
    "repeated entries do not fit float64": BANNER + "1 1 2\n1 1 1.7e308\n1 1 1.7e308\n",
    "cannot be pattern": _with("array pattern general", "1 1\n"),
    "must be square, got 2 by 3": _with("coordinate real symmetric", "2 3 0\n"),
    r"lists both \(2, 1\) and \(1, 2\)": _with("coordinate real symmetric", "2 2 2\n1 2 5\n2 1 5\n"),
    r"cannot have 5.0 on its diagonal, at \(1, 1\)": _with(
        "coordinate real skew-symmetric", "2 2 1\n1 1 5\n"
    ),
    "hermitian matrix cannot have": _with("coordinate complex hermitian", "2 2 1\n1 1 5 1\n"),
    "damaged or cut short": gzip.compress(CLEAN.encode())[:-12],
    "archive must hold one .mtx file": archive({"a.mtx": CLEAN, "b.mtx": CLEAN}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_file_gets_one_line_with_the_cause(read, message):
    with pytest.raises(ValueError, match=f"m.mtx.*{message}") as caught:
        read(FAULTS[message])
    assert str(caught.value).isprintable()


def test_line_numbers_hold_across_chunks(read, monkeypatch):
    monkeypatch.setattr("mmvram_torch.matrix_market.entries._CHUNK", 20)
    lines = [f"{i} 1 {i}\n" for i in range(1, 31)]
    assert read(BANNER + "30 1 30\n" + "".join(lines)).values().tolist() == list(range(1, 31))
    with pytest.raises(ValueError, match="line 32: "):
        read(BANNER + "30 1 30\n" + "".join(lines[:-1]) + "30 1 x\n")


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("field", "symmetry"),
    [
        *(
            (field, symmetry)
            for field in ("real", "integer", "complex")
            for symmetry in ("general", "symmetric", "skew-symmetric")
        ),
        ("complex", "hermitian"),
    ],
)
def test_what_scipy_writes(read, field, symmetry, dense):
    generator = np.random.default_rng(0)
    shape = (4, 6) if symmetry == "general" else (5, 5)
    a = generator.integers(-3, 4, shape) * {"real": 0.1, "integer": 2**53 + 1, "complex": 1}[field]
    a = a + 1j * generator.integers(-3, 4, shape) if field == "complex" else a
    a = (
        a
        if symmetry == "general"
        else a + {"symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.T.conj()}[symmetry]
    )
    written = io.BytesIO()
    scipy.io.mmwrite(written, a if dense else scipy.sparse.coo_array(a), symmetry=symmetry)
    np.testing.assert_array_equal(read(written.getvalue()).to_dense().numpy(), a, strict=True)


def test_patterns_upper_triangles_zeros_and_non_finite_values(read):
    assert read(_with("coordinate pattern symmetric", "2 2 3\n1 2\n2 2\n2 2\n")).to_dense().tolist() == [
        [0, 1],
        [1, 1],
    ]
    assert read(BANNER + "1 3 3\n1 1 0\n1 2 -Inf\n1 3 −2\n").values().tolist() == [0, -math.inf, -2]
    assert read(BANNER + "3 0 0\n").shape == (3, 0)


@pytest.mark.parametrize(
    ("content", "dtype"),
    [
        (CLEAN.replace("250", "1e12"), torch.float16),
        (CLEAN, torch.int32),
        (CLEAN.replace("1.5", "1"), torch.int8),
        (CLEAN.replace("1.5", "-1"), torch.uint8),
        (CLEAN.replace("1.5", "nan"), torch.int64),
        (_with("coordinate integer general", "1 1 2\n1 1 100\n1 1 100\n"), torch.int8),
        (_with("coordinate complex general", "1 1 1\n1 1 1 2\n"), torch.float64),
    ],
)
def test_values_that_do_not_fit_are_refused(read, content, dtype):
    with pytest.raises(ValueError, match=f"1 values?, such as .* not fit {dtype}"):
        read(content, dtype=dtype)


def test_integer_sums_and_mirrors_do_not_wrap(read):
    with pytest.raises(ValueError, match="do not fit int64"):
        read(_with("coordinate integer general", f"1 1 2\n1 1 {2**62}\n1 1 {2**62}\n"))
    with pytest.raises(ValueError, match="do not fit int64"):
        read(_with("coordinate integer skew-symmetric", f"2 2 1\n2 1 {-(2**63)}\n"))


def test_underflow_is_reported(read):
    with pytest.warns(UserWarning, match="1e-70, are too small for torch.float32"):
        A = read(CLEAN.replace("1.5", "1e-70"), dtype=torch.float32)
    assert (A.dtype, A.values().tolist()) == (torch.float32, [0, 250])


def test_arguments(read, tmp_path):
    with pytest.raises(ValueError, match="size limit of 1"):
        read(CLEAN, limit=1)
    with pytest.raises(TypeError, match="dtype must be"):
        read(CLEAN, dtype="float32")
    with pytest.raises(FileNotFoundError):
        mm.read_matrix(tmp_path / "absent.mtx")


@settings(max_examples=300)
@given(
    at=st.integers(0, len(CLEAN) - 1),
    cut=st.integers(0, 3),
    text=st.text("0123456789 \n.,-+eD%\0é²", max_size=3),
)
def test_any_edit_is_read_or_refused(read, at, cut, text):
    try:
        outcome = read(CLEAN[:at] + text + CLEAN[at + cut :]).layout
    except mm.matrix_market.MatrixMarketError as error:
        outcome = str(error).isprintable()
    assert outcome in (torch.sparse_csr, True)


def test_real_matrices_match_scipy(matrix_file):
    A, expected = mm.read_matrix(matrix_file), scipy.sparse.csr_array(scipy.io.mmread(matrix_file))
    assert A.shape == expected.shape
    for ours, theirs in (
        (A.crow_indices(), expected.indptr),
        (A.col_indices(), expected.indices),
        (A.values(), expected.data),
    ):
        np.testing.assert_array_equal(ours.numpy(), theirs)


def test_the_variants_beside_the_real_matrices(request):
    files = sorted((request.config.getoption("--matrices").parent / "mtx-variants").glob("*.mtx"))
    if not files:
        pytest.skip("no mtx-variants folder beside --matrices")
    refused = {
        "intfrac": "line 4.*integer",
        "zero": "line 4.*start at 1",
        "short": "declares 3.*2 were",
        "huge": "size limit",
    }
    for path in files:
        if path.stem in refused:
            with pytest.raises(ValueError, match=refused[path.stem]):
                mm.read_matrix(path)
        else:
            assert mm.read_matrix(path).to_dense().tolist() == DIAGONAL, path.name


def _written_matrices(dtype):
    """By symmetry. Each reaches the ends of the type's range."""
    kind = np.dtype(dtype).kind
    largest = {"b": True, "f": 1.5, "c": 1.5 - 2j}.get(kind) or np.iinfo(dtype).max
    lower = np.array([[0, 0, 0], [1, 0, 0], [largest, 0, 0]], dtype)
    diagonal = np.diag(np.array([0, 1, 1], dtype))
    matrices = {"general": (lower + diagonal)[:, :2], "symmetric": lower + lower.T + diagonal}
    matrices |= {"hermitian": lower + lower.T.conj() + diagonal} if kind == "c" else {}
    return matrices | ({"skew-symmetric": lower - lower.T} if kind in "ifc" else {})


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "g", "c8", "c16"]
)
def test_whatever_scipy_writes(dtype):
    """With each field that can hold the values. SciPy's own reader crashes on some of these files."""
    fields = {"c": ["complex"], "f": ["complex", "real"], "i": ["complex", "real", "integer"]}
    fields = fields.get(np.dtype(dtype).kind, ["complex", "real", "unsigned-integer"])
    # SciPy drops a float32's exponent past 13 digits, and cannot find the symmetry of bools.
    forms, precisions = (np.array, scipy.sparse.coo_array), (None, 9 if dtype in ("f4", "c8") else 17)
    for (symmetry, dense), form, field, is_stated, precision in itertools.product(
        _written_matrices(dtype).items(), forms, [None, "pattern", *fields], (True, dtype == "?"), precisions
    ):
        file = io.BytesIO()
        scipy.io.mmwrite(
            file, form(dense), "two\n%lines", field, precision, symmetry if is_stated else "AUTO"
        )
        banner = file.getvalue().split(b"\n")[0].decode()
        file.seek(0)
        A = mm.read_matrix(file)
        found = np.zeros(A.shape, A.values().numpy().dtype)
        found[np.arange(A.shape[0]).repeat(A.crow_indices().diff()), A.col_indices()] = A.values().numpy()
        if "pattern" in banner:
            lower = np.tril(dense != 0) * 1
            assert found.tolist() == (lower - lower.T if "skew" in banner else dense != 0).tolist()
        elif "integer" in banner:
            assert found.tolist() == dense.tolist()
        else:
            np.testing.assert_allclose(found, dense.astype(complex), rtol=1e-15)


def test_what_other_tools_write(read):
    assert read(CLEAN.replace("real", "float")).to_dense().tolist() == DIAGONAL
    listed = _with("coordinate pattern general", "2 2 2\n1 1 1\n2 2 1.0\n")
    for text in (listed, listed.replace("1 1 1", "1 1")):
        assert read(text).to_dense().tolist() == [[1, 0], [0, 1]]
    with pytest.warns(UserWarning, match="1 entries list another value"):
        assert read(listed.replace("1.0", "7")).to_dense().tolist() == [[1, 0], [0, 1]]


def test_unsigned_values_past_int64(read):
    text = _with("coordinate unsigned-integer general", f"1 1 1\n1 1 {2**64 - 1}\n")
    assert read(text, dtype=torch.float32).values().tolist() == [2.0**64]
    with pytest.raises(ValueError, match=r"do not fit torch\.int64"):
        read(text, dtype=torch.int64)
    with pytest.raises(ValueError, match="sums of repeated entries do not fit"):
        read(text.replace("1 1 1\n", "1 1 2\n1 1 5\n"))


def test_open_files_are_read_from_where_they_stand_and_stay_open():
    packed = io.BytesIO(b"skipped" + archive({"m/m.mtx": CLEAN}))
    packed.seek(len("skipped"))
    files = io.StringIO("\ufeff" + CLEAN.replace("a comment", "é" * 9000)), io.BytesIO(CLEAN.encode()), packed
    for file in (*files, gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(CLEAN.encode())))):
        assert mm.read_matrix(file).to_dense().tolist() == DIAGONAL
        assert not file.closed
    with pytest.raises(ValueError, match=r"'the file'.*banner"):
        mm.read_matrix(io.StringIO("1 1 1"))
