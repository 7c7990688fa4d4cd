"""The labels and the rotations that a sequence attaches to its blocks."""

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, damaged, printable
from cspf.formats.read.pulseq.sections import Sections

COUNTER_LABELS = {
    "REP": "repetition",
    "SET": "set",
    "PHS": "phase",
    "ECO": "contrast",
    "SLC": "slice",
    "AVG": "average",
    "SEG": "segment",
}
_LABELS = (*COUNTER_LABELS, "LIN", "PAR", "NAV", "NOISE", "REF", "IMA")
_KNOWN = ("LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS")
_LONGEST_LIST = 64


class Extensions:
    """A block names the first entry of a list, in which each entry names the next."""

    def __init__(self, sections: Sections, firsts: NDArray[np.int64]) -> None:
        """`firsts` has that entry's number for each block, or 0."""
        for name in sections.pairs("DEFINITIONS").get("RequiredExtensions", "").split():
            if name not in _KNOWN:
                raise CspfError(
                    f"it needs the extension {printable(name)}, which cspf doesn't know. Write the "
                    "sequence without it."
                )
        entries = {number: rest for number, *rest in sections.integers("EXTENSIONS", 4).tolist()}
        values = {name: {row[0]: row[1:] for row in sections.rows(name)} for name in _KNOWN[:3]}
        distinct, self._list_of_block = np.unique(firsts, return_inverse=True)
        # For each label and list: whether it is set, to what, and by how much it then rises.
        self._changes: dict[str, NDArray[np.int64]] = {}
        self._quaternions = np.tile([1.0, 0, 0, 0], (len(distinct), 1))
        for place, number in enumerate(distinct.tolist()):
            try:
                for _ in range(_LONGEST_LIST):
                    if number == 0:
                        break
                    kind, reference, number = entries[number]
                    if (name := sections.extensions[kind]) in values:
                        self._add(place, name, values[name][str(reference)])
            except (KeyError, ValueError, OverflowError):
                raise damaged("a block has an extension that isn't defined") from None
            if number:
                raise damaged("a block's list of extensions doesn't end")
        self._rotates = bool(self._quaternions[:, 1:].any())

    def _add(self, place: int, kind: str, words: list[str]) -> None:
        if kind == "ROTATIONS":
            self._quaternions[place] = np.array(words, float).reshape(4)
            if not abs(np.linalg.norm(self._quaternions[place]) - 1) < 0.01:
                raise damaged("a rotation is no unit quaternion")
            return
        value, label = words
        if label in _LABELS:
            if label not in self._changes:
                self._changes[label] = np.zeros((len(self._quaternions), 3), np.int64)
            if kind == "LABELSET":
                self._changes[label][place, :2] = 1, np.int32(value)
            else:
                self._changes[label][place, 2] += np.int32(value)

    def labels(self, blocks: NDArray[np.intp]) -> dict[str, NDArray[np.int64]]:
        """The value in each of some blocks of every label that the sequence uses."""
        labels = {}
        for label, changes in self._changes.items():
            is_set, value, rise = changes[self._list_of_block].T
            risen = np.cumsum(rise)
            last = np.maximum.accumulate(np.where(is_set, np.arange(len(rise)), -1))[blocks]
            labels[label] = risen[blocks] + np.where(last < 0, 0, (value + rise - risen)[last])
        return labels

    def rotated(
        self, blocks: NDArray[np.intp], vectors: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Vectors (block, ..., xyz) along the gradients' axes, turned as their blocks are."""
        if not self._rotates:
            return vectors
        quaternions = self._quaternions[self._list_of_block[blocks]]
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        quaternions = quaternions.reshape(len(blocks), *[1] * (vectors.ndim - 2), 4)
        scalar, axis = quaternions[..., :1], quaternions[..., 1:]
        twice = 2 * np.cross(axis, vectors)
        return np.asarray(vectors + scalar * twice + np.cross(axis, twice))
