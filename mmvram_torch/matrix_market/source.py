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
from typing import Any

from mmvram_torch.matrix_market.header import MatrixMarketError

_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_TAR_MAGIC = slice(257, 262)


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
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
