"""What a user declares with --slice-encoding. It imports no numpy, so that settings can use it."""

from dataclasses import dataclass
from fractions import Fraction

MATRICES = ("fourier", "hadamard")
KINDS = (*MATRICES, "caipi", "none")
AXES = ("slice", "set", "contrast", "phase", "repetition")


@dataclass(frozen=True)
class SliceEncoding:
    """One of `KINDS`, with its arguments. The kind is empty if nothing was declared.

    Attributes:
        axis: for one of `MATRICES`, the counter along which the encodings lie.
        shift: for caipi, the phase between neighbouring slices of a group that each acquired line
            adds, in turns. None leaves it to the samples.
        unmoved: for caipi, the slice of a group, from 0, that the shift leaves in its place.
    """

    kind: str = ""
    axis: str = "slice"
    shift: Fraction | None = None
    unmoved: Fraction | None = None

    @classmethod
    def parse(cls, text: str) -> "SliceEncoding":
        """From fourier[:AXIS], hadamard[:AXIS], caipi[:SHIFT[:SLICE]] or none.

        Raises:
            ValueError: with the reason, for anything else.
        """
        kind, *words = (word.strip() for word in text.lower().split(":"))
        if kind in MATRICES and len(words) <= 1:
            if words and words[0] not in AXES:
                raise ValueError(f"{words[0]!r} is no axis. Choose from {', '.join(AXES)}.")
            return cls(kind, words[0]) if words else cls(kind)
        if kind == "caipi" and len(words) <= 2:
            shift, unmoved = (*map(_fraction, words), None, None)[:2]
            if shift is not None and not -1 < shift < 1:
                raise ValueError(f"a shift of {shift} is out of range. Write it like caipi:1/3.")
            return cls(kind, shift=shift, unmoved=unmoved)
        if kind == "none" and not words:
            return cls(kind)
        raise ValueError(
            f"{text!r} is unknown. Give fourier or hadamard, perhaps with an axis (fourier:set), "
            "caipi, perhaps with a shift (caipi:1/3), or none."
        )

    def __str__(self) -> str:
        """As `parse` takes it, in the one spelling that run.json holds."""
        words = (self.kind, None if self.axis == "slice" else self.axis, self.shift, self.unmoved)
        return ":".join(str(word) for word in words if word is not None)


def _fraction(word: str) -> Fraction:
    try:
        if "e" not in word:
            return Fraction(word).limit_denominator(64)
    except (ValueError, ZeroDivisionError):
        pass
    raise ValueError(f"{word!r} is not a number. Write it like caipi:1/3.")
