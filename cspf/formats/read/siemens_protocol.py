"""The protocol at the start of a Siemens measurement, as twixtools parses it."""

import math
import re
from collections.abc import Mapping
from typing import Any

from twixtools.twixprot import parse_buffer

from cspf.errors import CspfError, damaged
from cspf.formats.read.files import unpack
from cspf.raw.measurement import Encoding, Origin, Ramps, Space, StatedMultiband

_BUFFERS = (b"Config", b"Dicom", b"Meas", b"MeasYaps")
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE (propeller)"}
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"}
_CALIBRATION_MODES |= dict.fromkeys((16, 32, 64), "interleaved")
_THREE_DIMENSIONS = 4
_TRAPEZOIDAL, _SINUSOIDAL = 2, 4
_RETROSPECTIVE_GATING = 8
_MOST_BANDS = 16
# A coil's entry under CoilSelects: its name, its FFT scale, and the two parts of its factor.
_NUMBER = r"\s*\{\s*([-+.\de]{0,32})\s*\}"
_COIL = re.compile(rf'\{{\s*\{{\s*"[^"]{{1,64}}"\s*\}}{_NUMBER * 3}\s*\}}')
_VARIANT = re.compile(rb'"tSequenceVariant">\s{0,64}\{\s{0,64}"(\w{1,64})"')


class Protocol:
    """Values by a path such as "MeasYaps.sKSpace.lBaseResolution". Any may be missing."""

    def __init__(self, header: bytes) -> None:
        self._buffers: dict[str, Any] = {}
        self.gain_factors = _gain_factors(header)
        # Pulseq's hash, which twixtools would take for a number if it had no letter but "e".
        variant = _VARIANT.search(header)
        self.sequence_variant = variant[1].decode() if variant else ""
        (count,) = unpack("<I", header, 4)
        offset = 8
        for _ in range(min(count, 64)):
            end = header.find(b"\0", offset)
            if end < 0:
                raise damaged("its protocol ends early")
            (length,) = unpack("<I", header, end + 1)
            if header[offset:end] in _BUFFERS:
                text = _tamed(header[end + 5 : end + 5 + length].decode("latin-1"))
                self._buffers[header[offset:end].decode()] = parse_buffer(text)
            offset = end + 5 + length

    def value(self, path: str) -> Any:
        """None where there is none."""
        value: Any = self._buffers
        for key in path.split("."):
            if isinstance(value, Mapping):
                value = value.get(key)
            else:
                within = isinstance(value, list) and key.isdigit() and int(key) < len(value)
                value = value[int(key)] if within else None
        return value

    def number(self, *paths: str) -> float:
        """The first positive number at one of the paths, or 0."""
        for path in paths:
            value = self.value(path)
            if isinstance(value, str) and re.fullmatch(r"0x[0-9a-f]{1,8}", value):
                value = int(value, 16)
            if isinstance(value, int | float) and 0 < value < math.inf:
                return value
        return 0

    def listed(self, path: str, place: int) -> float:
        """One of a list of numbers if it is there and is positive, or else 0."""
        value = self.value(path)
        values = value.split() if isinstance(value, str) else value
        try:
            number = float((values if isinstance(values, list | tuple) else [values])[place])
        except (TypeError, ValueError, IndexError):
            return 0
        return number if 0 < number < 1e9 else 0

    def text(self, path: str) -> str:
        """twixtools makes numbers of whatever looks like one."""
        value = self.value(path)
        if isinstance(value, float):
            return f"{value:.0f}"
        return value.strip() if isinstance(value, str) else ""


def _gain_factors(header: bytes) -> tuple[complex, ...]:
    """Each channel's factor of the raw data correction. twixtools doesn't parse nested arrays."""
    start = header.find(b"dRawDataCorrectionFactorIm")
    text = header[start : start + 2**17].decode("latin-1").partition("<Param")[0]
    try:
        factors = [complex(float(re_ or 0), float(im or 0)) for _, re_, im in _COIL.findall(text)]
    except ValueError:
        return ()
    return tuple(factors) if start >= 0 and all(1e-3 < abs(one) < 1e3 for one in factors) else ()


def _tamed(text: str) -> str:
    """Without the long words and large indices that cost twixtools minutes or gigabytes."""
    text = re.sub(r"(?<!\S)\S{256,}", "", text.replace("\r", ""))
    text = re.sub(r"\[\d{5,}\]", "", text)
    # Older software aligns its values with spaces, and puts comments after them.
    return re.sub(r"(?m)(?<=[\w\"])[ \t]+# .*$", "", text)


def origin_of(protocol: Protocol) -> Origin:
    """What the repairs need of the protocol, under the names that Siemens' converter gives it."""
    physiology = "MeasYaps.sPhysioImaging."
    parameters = {
        "SequenceFileName": protocol.text("MeasYaps.tSequenceFileName"),
        "SequenceVariant": protocol.sequence_variant,
    }
    if protocol.number(physiology + "lMethod1") == _RETROSPECTIVE_GATING:
        parameters["RetroGatedImages"] = str(protocol.number(physiology + "lRetroGatedImages"))
    moves = (protocol.value(f"Config.GlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra"))
    x, y, z = (move if isinstance(move, int | float) and abs(move) < 3000 else 0 for move in moves)
    return Origin("siemens", False, parameters, (x, y, z), protocol.gain_factors)


def encoding_of(protocol: Protocol) -> Encoding:
    """The image has the base resolution and square pixels, without the scanner's interpolation."""
    number, kspace, slab = protocol.number, "MeasYaps.sKSpace.", "MeasYaps.sSliceArray.asSlice.0."
    z, y, x = (number(slab + name) for name in ("dThickness", "dPhaseFOV", "dReadoutFOV"))
    nx = round(number(kspace + "lBaseResolution"))
    if not (nx and x and y):
        raise damaged("its protocol has no matrix or field of view")
    ny = round(nx * y / x)
    volume = number(kspace + "ucDimension") == _THREE_DIMENSIONS
    nz = round(number(kspace + "lImagesPerSlab", kspace + "lPartitions")) if volume else 1

    over_z = 1 + volume * number(kspace + "dSliceOversamplingForDialog", "Dicom.flSliceOS")
    # The dialog has what the operator typed, which the scanner then rounds to whole lines.
    over_y = 1 + number(
        "Config.phaseOversampling", kspace + "dPhaseOversamplingForDialog", "Dicom.flPhaseOS"
    )
    over_x = number("Dicom.flReadoutOSFactor") or 2
    encoded = (round(nz * over_z), round(ny * over_y), round(nx * over_x))

    trajectory = _TRAJECTORIES.get(round(number(kspace + "ucTrajectory")), "cartesian")
    echo_planar = "EP" in protocol.text("Dicom.tScanningSequence")
    if echo_planar or number("MeasYaps.sFastImaging.lEPIFactor") > 1:
        trajectory = "epi"
    return Encoding(
        encoded=Space(encoded, (z * over_z, y * over_y, x * over_x)),
        recon=Space((nz, ny, nx), (z, y, x)),
        calibration=_CALIBRATION_MODES.get(round(number("MeasYaps.sPat.ucRefScanMode")), ""),
        trajectory=trajectory,
        multiband=_multiband(protocol),
        ramps=_ramps(protocol),
    )


def _multiband(protocol: Protocol) -> StatedMultiband:
    """CMRR's sequences may leave Siemens' fields at 1, and keep theirs among the free ones."""
    free = protocol.number(*(f"MeasYaps.sWi{p}MemBlock.alFree.13" for p in "pP"))
    passed = protocol.listed("Meas.alICEProgramPara", 11)
    named = re.search("(?i)cmrr_mb|mbep[23]d", protocol.text("MeasYaps.tSequenceFileName"))
    # Any other sequence uses those fields as it likes.
    cmrr = named or (
        free == passed <= _MOST_BANDS and "EP" in protocol.text("Dicom.tScanningSequence")
    )
    factor = protocol.number("MeasYaps.sSliceAcceleration.lMultiBandFactor")
    divisor = protocol.number("MeasYaps.sSliceAcceleration.lFOVShiftFactor")
    if cmrr and (free or passed) > 1:
        factor, divisor = free or passed, protocol.listed("Meas.alICEProgramPara", 14) or divisor
    return StatedMultiband(max(round(factor), 1), 1 / divisor if divisor > 1 else 0)


def _ramps(protocol: Protocol) -> Ramps | None:
    """The timing of a ramp-sampled readout. Each field lists several readouts, the scan's first."""

    def first(name: str) -> float:
        return protocol.listed(f"Meas.{name}", 0)

    if first("alRegridMode") == _SINUSOIDAL:
        raise CspfError("its EPI readouts have sinusoidal ramps, which cspf can't regrid.")
    names = ("RampupTime", "FlattopTime", "RampdownTime", "DelaySamplesTime")
    up, flat, down, delay = (first(f"alRegrid{name}") for name in names)
    ramps = Ramps(up, flat, down or up, delay, first("aflRegridADCDuration"))
    return ramps if first("alRegridMode") == _TRAPEZOIDAL else None
