"""cspf info: what a file holds."""

import json
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from cspf.cli.options import Command, input_argument, setting_options
from cspf.cli.terminal import printable
from cspf.findings import LABELS, recorded_findings

_KINDS = {
    "full": "every line",
    "regular": "regular",
    "lines": "irregular lines",
    "scattered": "scattered points (such as Poisson disc)",
}
_SEQUENCE_WORDS = {
    "field_strength_t": "{} T",
    "repetition_times_ms": "TR {} ms",
    "echo_times_ms": "TE {} ms",
    "flip_angles_deg": "flip angle {}°",
}


@click.command(cls=Command)
@input_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
@setting_options(
    "dataset", "axes", "trajectory", "slice_encoding", "sequence", "noise", "matrix", "skip_repair"
)
def info(source: Path, as_json: bool, **given: Any) -> None:
    """Say what a raw file holds, and whether cspf can reconstruct it.

    The status is 0 whatever the answer, and 1 for a file that can't be read.

    \b
    Example:
      cspf info scan.h5
      cspf info data.mat --dataset kspace --json
    """
    from cspf.pipeline.config import load_settings
    from cspf.pipeline.describe import describe_file

    facts = describe_file(source, load_settings(None, given))
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    for label, text in _rows(facts):
        click.echo(f"{label:<17}{printable(' '.join(text.split()))}")


def _rows(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "File", facts["name"] + (f" ({facts['format']})" if facts["format"] else "")
    if facts["sequence"]:
        yield "Sequence", ", ".join(_sequence_part(*item) for item in facts["sequence"].items())
    if facts["matrix"] and facts["matrix"]["x"]:
        yield "Matrix", _matrix(facts)
    if facts["coils"]:
        yield "Coils", str(facts["coils"])
    if facts["images"]:
        yield "Images", _images(facts)
    if facts["multiband"]:
        yield "Multiband", _multiband(**facts["multiband"])
    if facts["trajectory"] not in (None, "cartesian"):
        shots = f", {facts['shots']} readouts" if facts["shots"] else ""
        shots += " in a plane" * bool(shots and facts["encoded_matrix"]["z"] == 1)
        yield "Trajectory", facts["trajectory"].replace("epi", "EPI") + shots
    if facts["shots"]:
        yield "Sampling", f"{facts['sampled']:.1%} of k-space"
    elif facts["sampling"]:
        yield from _sampling(facts)
    if facts["noise_scan"] is not None:
        yield "Noise scan", "yes" if facts["noise_scan"] else "none"
    yield from ((LABELS[one.kind], str(one)) for one in reversed(recorded_findings(facts)))
    reason = (facts["reason"] or "").removeprefix(f"{facts['name']}: ")
    yield "Reconstructable", "yes" if facts["reconstructable"] else f"no: {reason}"


def _sequence_part(name: str, value: Any) -> str:
    values = value if isinstance(value, tuple) else (value,)
    text = "/".join(f"{one:.4g}" if isinstance(one, float) else str(one)[:80] for one in values[:8])
    return _SEQUENCE_WORDS.get(name, "{}").format(text)


def _axes(facts: Mapping[str, Any]) -> str:
    return "zyx" if facts["matrix"]["z"] > 1 else "yx"


def _sizes(values: Mapping[str, float], axes: str) -> str:
    return " × ".join(f"{values[axis]:.4g}" for axis in axes)


def _matrix(facts: Mapping[str, Any]) -> str:
    axes = _axes(facts)
    text = f"{_sizes(facts['matrix'], axes)} ({', '.join(axes)})"
    if facts["encoded_matrix"] not in (None, facts["matrix"]):
        text += f", from k-space of {_sizes(facts['encoded_matrix'], axes)}"
    if size := facts["voxel_size_mm"]:
        text += f", at {_sizes(size, axes)} mm"
        text += f", {size['z']:.4g} mm thick" if "z" not in axes else ""
    return text


def _images(facts: Mapping[str, Any]) -> str:
    counts = [f"{count} {name}s" for name, count in facts["counters"].items() if count > 1]
    text = f"{facts['images']} ({len(_axes(facts))}D)"
    text += f": {' × '.join(counts)}" if counts else ""
    return text + (f", {facts['empty_images']} empty" if facts["empty_images"] else "")


def _multiband(factor: int, groups: list[list[int]], shift: float | None) -> str:
    shown = ", ".join("+".join(map(str, group)) for group in groups[:3])
    text = f"factor {factor}, {len(groups)} group{'s' * (len(groups) > 1)} of slices"
    text += f" ({shown}{', ...' * (len(groups) > 3)})"
    if shift is None:
        return text
    size = Fraction(abs(shift)).limit_denominator(64)
    return f"{text}, CAIPI shift {size}" if size else f"{text}, no CAIPI shift"


def _sampling(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    axes = _axes(facts)
    complete = facts["sampled"] == 1
    parts = ["fully sampled" if complete else _KINDS[facts["sampling"]]]
    parts += [f"one in {step} along k{axis}" for axis, step in facts["steps"].items() if step > 1]
    parts += ["elliptical"] * facts["elliptical"]
    parts += [
        f"{part:.0%} resolution along k{axis}"
        for axis, part in facts["resolution"].items()
        if part < 0.98
    ]
    yield (
        "Sampling",
        ", ".join(parts) + ("" if complete else f"; {facts['sampled']:.1%} of k-space"),
    )
    accelerated = facts["sampling"] != "full"
    yield "Acceleration", f"{facts['acceleration']:.3g}, centre included" if accelerated else "none"
    partial = [
        f"{facts['partial_fourier'][axis]:.0%} of k{axis}, {side} side missing"
        for axis, side in facts["missing_side"].items()
        if side
    ]
    yield "Partial Fourier", "; ".join(partial) or "none"
    block = f"{_sizes(facts['calibration'], axes)}, from {facts['calibration_source']}"
    yield (
        "Calibration",
        block.replace("own", "the image's own") if facts["calibration"]["x"] else "none",
    )
