"""The banner and the size line."""

from typing import NamedTuple, TextIO

LONGEST_LINE = 1 << 20

_CHOICES = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "float", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


class MatrixMarketError(ValueError):
    """The file is not a matrix that can be read. The message is one line."""


class Header(NamedTuple):
    coordinate: bool
    field: str
    symmetry: str
    rows: int
    columns: int
    entries: int
    """How many the file should list."""
    lines: int
    """The lines read, up to and with the size line."""


def quoted(text: str) -> str:
    """A file's text, made short and safe for a terminal."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_header(text: TextIO, limit: int) -> Header:
    banner: list[str] = []
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise MatrixMarketError(f"line {number} is longer than {LONGEST_LINE:,} characters")
        content = line.partition("%")[0].split()
        words = line.lower().replace("%", " ").split()
        if not banner and words[:1] == ["matrixmarket"]:
            banner = _check_banner(words[1:], number)
        elif content and not banner:
            raise MatrixMarketError(
                f"line {number}: expected the banner '%%MatrixMarket matrix ...', got {quoted(line)}"
            )
        elif content:
            return _sized(banner, content, number, limit)
    raise MatrixMarketError(
        "the file ends before its size line" if banner else "the file has no '%%MatrixMarket' banner"
    )


def _check_banner(words: list[str], number: int) -> list[str]:
    if len(words) != len(_CHOICES):
        raise MatrixMarketError(
            f"line {number}: the banner must give {', '.join(_CHOICES)}; got {quoted(' '.join(words))}"
        )
    for word, (name, choices) in zip(words, _CHOICES.items(), strict=True):
        if word not in choices:
            raise MatrixMarketError(
                f"line {number}: the {name} must be {' or '.join(choices)}, got {quoted(word)}"
            )
    if words[1:3] == ["array", "pattern"]:
        raise MatrixMarketError(f"line {number}: an array lists values, so its field cannot be pattern")
    return words


def _sized(banner: list[str], words: list[str], number: int, limit: int) -> Header:
    _, layout, field, symmetry = banner
    names = ("rows", "columns", "entries")[: 3 if layout == "coordinate" else 2]
    if len(words) != len(names) or not all(
        word.removeprefix("+").isdecimal() and len(word) < 100 for word in words
    ):
        raise MatrixMarketError(
            f"line {number}: expected the numbers of {', '.join(names)}; got {quoted(' '.join(words))}"
        )
    rows, columns, *listed = map(int, words)
    if symmetry != "general" and rows != columns:
        raise MatrixMarketError(f"line {number}: a {symmetry} matrix must be square, got {rows} by {columns}")
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    entries = listed[0] if listed else rows * columns if symmetry == "general" else triangle
    for name, count in (("rows", rows), ("columns", columns), ("entries", entries)):
        if count > limit:
            raise MatrixMarketError(
                f"line {number} declares {count:,} {name}, past the size limit of {limit:,}"
            )
    return Header(layout == "coordinate", field, symmetry, rows, columns, entries, number)
