"""Opens a file as text, through compression and SuiteSparse's archives, going by content and not name."""

import bz2
import codecs
import contextlib
import gzip
import io
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from mmvram_torch.matrix_market.header import MatrixMarketError

_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_TAR_MAGIC = slice(257, 262)


class _Borrowed(io.RawIOBase):
    """The caller's open file, binary or text, as bytes from where it stands. Closing this leaves it open."""

    def __init__(self, file: IO) -> None:
        self._file, self._is_text = file, isinstance(file.read(0), str)
        self._origin = file.tell() if self.seekable() else 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # A character takes up to four bytes.
        data = self._file.read(len(buffer) // 4).encode() if self._is_text else self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seekable(self) -> bool:
        return not self._is_text and hasattr(self._file, "seekable") and self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset + self._origin * (whence == io.SEEK_SET), whence) - self._origin


@contextlib.contextmanager
def open_text(source: Path | IO) -> Iterator[io.TextIOWrapper]:
    with contextlib.ExitStack() as stack:
        opened = source.open("rb") if isinstance(source, Path) else io.BufferedReader(_Borrowed(source))
        stream: Any = stack.enter_context(opened)
        try:
            for magic, decompress in _DECOMPRESSORS.items():
                if stream.peek(len(magic)).startswith(magic):
                    stream = stack.enter_context(decompress(stream))  # type: ignore[operator]
            if stream.peek(_TAR_MAGIC.stop)[_TAR_MAGIC] == b"ustar":
                archive = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
                stream = archive.extractfile(_matrix_in(archive))
            wide = stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            yield io.TextIOWrapper(stream, encoding="utf-16" if wide else "utf-8-sig", errors="replace")
        except (EOFError, OSError, tarfile.TarError, zlib.error) as error:
            raise MatrixMarketError(f"the file is damaged or cut short: {error}") from None


def _matrix_in(archive: tarfile.TarFile) -> tarfile.TarInfo:
    """SuiteSparse packs NAME/NAME.mtx beside extras such as NAME/NAME_b.mtx."""
    members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
    paths = [path for path in members if path.suffix.lower() == ".mtx" and not path.name.startswith("._")]
    chosen = [path for path in paths if path.stem == path.parent.name] or paths
    if len(chosen) != 1:
        names = [str(path) for path in chosen[:5]]
        raise MatrixMarketError(f"the archive must hold one .mtx file, or one NAME/NAME.mtx; found {names}")
    return members[chosen[0]]
