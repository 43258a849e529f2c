"""The entries after the header, a chunk at a time, so that memory follows the file and not what it declares.

NumPy parses a chunk that is in order. Any other goes line by line, which accepts more spellings of a number
and can name the line at fault.
"""

import io
import math
import re
import warnings
from decimal import Decimal
from typing import TextIO

import numpy as np

from mmvram_torch.matrix_market.header import LONGEST_LINE, Header, MatrixMarketError, quoted

_CHUNK = 1 << 22
_NUMBER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:(?:[ed]|(?=[+-]\d{3}$))([+-]?\d{1,9}))?", re.ASCII | re.IGNORECASE
)
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.ASCII | re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\x1a": " "})  # Ctrl-Z ends old Windows files


def read_entries(text: TextIO, header: Header) -> np.ndarray:
    """Records with the fields row and column (from 1), value and imaginary, where the format has them.

    A pattern's lines may list a value or not, and then it is 1.
    """
    parser = _Parser(header)
    chunks = [np.empty(0, parser.dtype)]
    found = 0
    line = header.lines + 1
    while found <= header.entries and (chunk := text.read(_CHUNK)):
        chunk += (rest := text.readline(LONGEST_LINE))
        if len(rest) == LONGEST_LINE:
            raise MatrixMarketError(
                f"line {line + chunk.count(chr(10))} is longer than {LONGEST_LINE:,} characters"
            )
        chunks.append(parser.parse(chunk, line))
        found = found + len(chunks[-1])
        line = line + chunk.count("\n")
    if found != header.entries:
        at_least = "at least " if found > header.entries and text.read(1) else ""
        raise MatrixMarketError(
            f"line {header.lines} declares {header.entries:,} entries, but {at_least}{found:,} were found"
        )
    if parser.doubtful_comma and not parser.saw_decimal_comma:
        raise MatrixMarketError(parser.doubtful_comma)
    return np.concatenate(chunks)


class _Parser:
    def __init__(self, header: Header) -> None:
        fields = [("row", "i8"), ("column", "i8")] if header.coordinate else []
        fields.append(("value", {"integer": "i8", "unsigned-integer": "u8"}.get(header.field, "f8")))
        if header.field == "complex":
            fields.append(("imaginary", "f8"))
        self.dtype = np.dtype(fields)
        self.doubtful_comma = ""
        self.saw_decimal_comma = False
        self._names = [name for name, _ in fields]
        self._may_omit_value = header.field == "pattern"
        self._bounds = {"row": header.rows, "column": header.columns} if header.coordinate else {}

    def parse(self, chunk: str, first_line: int) -> np.ndarray:
        if (
            self._may_omit_value
            and (places := self._parse_at_once(chunk, np.dtype(self.dtype.descr[:2]))) is not None
        ):
            entries = np.ones(len(places), self.dtype)
            entries["row"], entries["column"] = places["row"], places["column"]
            return entries
        if (listed := self._parse_at_once(chunk, self.dtype)) is not None:
            return listed
        records = []
        for number, line in enumerate(chunk.translate(_TYPOGRAPHY).split("\n"), first_line):
            if words := line.partition("%")[0].split():
                words += ["1"] * (self._may_omit_value and len(words) == 2)
                if len(words) != len(self._names):
                    expected = ", ".join(self._names[: 2 if self._may_omit_value else None])
                    raise MatrixMarketError(f"line {number}: expected {expected}; got {quoted(line)}")
                records.append(
                    tuple(self._field(*pair, number) for pair in zip(self._names, words, strict=True))
                )
        return np.array(records, self.dtype)

    def _parse_at_once(self, chunk: str, dtype: np.dtype) -> np.ndarray | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # older NumPy only warns as it truncates 1.5 to an integer
                entries = np.loadtxt(io.StringIO(chunk), dtype, comments="%", ndmin=1)
        except (ValueError, Warning):
            return None
        inside = all(
            1 <= entries[name].min() <= entries[name].max() <= bound for name, bound in self._bounds.items()
        )
        return (
            entries
            if inside and all(np.isfinite(entries[name]).all() for name in dtype.names or ())
            else None
        )

    def _field(self, name: str, word: str, line: int) -> int | float:
        whole = self.dtype[name].kind in "iu"
        where = f"line {line}: the {name} {quoted(word)}"
        if not whole and _NOT_FINITE.fullmatch(word):
            return float(word)
        if (match := _NUMBER.fullmatch(word)) is None:
            raise MatrixMarketError(f"{where} is not a number")
        if _MAYBE_THOUSANDS.fullmatch(word):
            doubt = (
                f"{where} could have a decimal comma or a thousands separator; use a point, or no separator"
            )
            self.doubtful_comma = self.doubtful_comma or doubt
        elif "," in word:
            self.saw_decimal_comma = True
        number = Decimal(f"{match[1].replace(',', '.')}e{match[2] or 0}")
        if not whole:
            if math.isinf(float(number)):
                raise MatrixMarketError(f"{where} does not fit float64")
            return float(number)
        if not np.iinfo(self.dtype[name]).min <= number <= np.iinfo(self.dtype[name]).max:
            raise MatrixMarketError(f"{where} does not fit {self.dtype[name]}")
        if number != int(number):
            raise MatrixMarketError(
                f"{where} is not an integer" + (", as the banner says it is" if name == "value" else "")
            )
        if name in self._bounds and not 1 <= number <= self._bounds[name]:
            raise MatrixMarketError(
                f"{where} is out of range: indices start at 1, and end at {self._bounds[name]}"
            )
        return int(number)
