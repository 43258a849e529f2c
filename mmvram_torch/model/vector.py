"""The machine's memory, as a program sees it."""

from typing import NoReturn

import numpy as np

from mmvram_torch.model.words import extent, holding, width


class Vector:
    """Consecutive words. A program may ask their number and take a slice; only instructions see the values.

    A matrix is a vector with a 2-D `shape`, in row-major order.
    """

    __slots__ = ("_bits", "_extent", "_words", "bound", "name", "shape")

    def __init__(self, words: np.ndarray, name: str, bound: int | None = None) -> None:
        self._extent = extent(words)
        self._bits = width(*self._extent)
        self._words = words.astype(holding(self._bits), copy=False).ravel()
        self.shape: tuple[int, ...] = words.shape or (1,)
        self.name = name
        self.bound = bound
        """The paper's M: the largest magnitude in an input. A computed vector has None."""

    def __len__(self) -> int:
        return self._words.size

    def __getitem__(self, part: slice) -> "Vector":
        """Only an address calculation, so it takes no step."""
        if not isinstance(part, slice) or part.step not in (None, 1):
            raise TypeError(
                f"a program can only slice consecutive words, got {self.name}[{part!r}]; "
                "use Machine.read for one word, and Machine.strided for a stride"
            )
        start, stop, _ = part.indices(len(self))
        if stop - start == len(self) and len(self.shape) == 1:
            return self
        name = f"{self.name}[{start or ''}:{'' if stop == len(self) else stop}]"
        return Vector(self._words[part], name, self.bound)

    def __repr__(self) -> str:
        return f"<Vector {self.name} of shape {self.shape}>"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"a program can only reach the values of {self.name} through instructions")

    __iter__ = __reversed__ = __bool__ = __array__ = __eq__ = _refuse
