"""Pairs a scan's readouts with a sequence's, and tests whether the two belong together."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cspf.errors import CspfError, UnsuitableError
from cspf.findings import Findings
from cspf.formats.read.phase_encoding import check_phase_encoded
from cspf.formats.read.pulseq.playout import Playout
from cspf.mri.arrays import Complex
from cspf.mri.scan import COUNTERS
from cspf.raw.measurement import Measurement, Readouts, Role, blocks, columns_of
from cspf.raw.repairs.matrix import is_placeholder, is_pulseq, pulseq_signature

_GIVE_SEQUENCE = "Put its .seq file beside it under the same name, or name that with --sequence."
_SHORTEST_SPLIT = 1000
"""Samples above which an interpreter may store an ADC event in several pieces."""
_PROBED_READOUTS, _STRONGEST = 256, 32


def misfit(playout: Playout, difference: str) -> CspfError:
    """The refusal of a sequence that isn't the scan's."""
    return CspfError(
        f"it doesn't match the sequence {playout.name}: {difference}. Name the sequence that the "
        "scan was acquired with (--sequence), or move this one away if it doesn't apply."
    )


def is_noise(playout: Playout) -> NDArray[np.bool_]:
    """Which readouts are labelled as noise, or come before any excitation."""
    return np.asarray((playout.label("NOISE") != 0) | (playout.readouts["shot"] < 0))


def matched(measurement: Measurement, playout: Playout) -> tuple[Measurement, Playout]:
    """Both with the same readouts, one for one, at the end of the measurement's table.

    Noise that the scanner measured of its own accord comes first in the table, and is not in the
    sequence. The file may also lack the sequence's noise readouts.
    """
    table = measurement.readouts
    table = table[(table["samples"] > 0) & (table["coils"] > 0)]
    noise = table["role"] == Role.NOISE
    signal = playout.only(np.flatnonzero(~is_noise(playout)))
    for own, played in ((noise & False, playout), (noise, playout), (noise, signal)):
        rows = table[~own]
        if len(rows) and len(played.readouts):
            played = _repeated(played, rows)
            if (joined := _joined(measurement, rows, played)) is not None:
                _compare_labels(joined, played)
                return replace(joined, readouts=np.append(table[own], joined.readouts)), played

    lengths = playout.readouts["samples"]
    if len(table) != len(lengths):
        table, lengths = table[~noise], signal.readouts["samples"]
    if len(table) != len(lengths):
        raise misfit(
            playout, f"the scan has {_sizes(table['samples'])}, and the sequence {_sizes(lengths)}"
        )
    at = int(np.argmax(table["samples"] != lengths))
    raise misfit(
        playout,
        f"readout {at + 1} has {table['samples'][at]} samples in the scan, and {lengths[at]} in "
        "the sequence",
    )


def _sizes(lengths: NDArray[np.integer]) -> str:
    if len(lengths) == 0:
        return "no readouts"
    shortest = f"{lengths.min()} to " if np.ptp(lengths) else ""
    return f"{len(lengths):,} readouts of {shortest}{lengths.max()} samples"


def _repeated(playout: Playout, rows: Readouts) -> Playout:
    """Played as often as the scanner's own counters of repetitions and averages show."""
    count = len(playout.readouts)
    runs, rest = divmod(len(rows), count)
    if runs < 2 or rest:
        return playout
    counters = columns_of(rows, "repetition", "average").reshape(runs, count, 2)
    rises = counters - counters[0]
    if np.ptp(rises, axis=1).any() or len(np.unique(rises[:, 0], axis=0)) < runs:
        return playout
    played, run = playout.only(np.tile(np.arange(count), runs)), np.repeat(np.arange(runs), count)
    shots, period = played.readouts["shot"], playout.readouts["time"][-1]
    shots += (shots >= 0) * run * (shots.max() + 1)
    for name in ("time", "excited"):
        played.readouts[name] += run * period
    labels = {
        name: played.label(name) + (np.ptp(played.label(name)) + 1) * rise
        for name, rise in zip(("REP", "AVG"), rises.reshape(-1, 2).T, strict=True)
    }
    return replace(played, labels={**played.labels, **labels})


def _joined(measurement: Measurement, rows: Readouts, playout: Playout) -> Measurement | None:
    """With a row for each of the sequence's readouts; None if the rows' lengths don't allow it."""
    lengths = playout.readouts["samples"]
    if np.array_equal(rows["samples"], lengths):
        return replace(measurement, readouts=rows)
    ends, wanted = np.cumsum(rows["samples"], dtype=np.int64), np.cumsum(lengths)
    if ends[-1] != wanted[-1] or not np.isin(wanted, ends).all() or np.ptp(rows["coils"]):
        return None
    bounds = np.append(0, np.searchsorted(ends, wanted) + 1)
    (longest, *_) = playout.numbers("MaxAdcSegmentLength") or [_SHORTEST_SPLIT]
    if (lengths[np.diff(bounds) > 1] <= longest).any():
        return None
    table = rows[bounds[:-1]]
    table["samples"] = lengths
    places = {record: place for place, record in enumerate(table["record"].tolist())}

    def read(block: Readouts) -> Complex:
        if int(block["record"][0]) not in places:
            return measurement.read(block)
        spans = (range(*bounds[places[record] :][:2]) for record in block["record"].tolist())
        pieces = ([measurement.read(rows[at : at + 1]) for at in span] for span in spans)
        return np.concatenate([np.concatenate(one, axis=2) for one in pieces])

    return replace(measurement, readouts=table, read=read)


def _compare_labels(measurement: Measurement, playout: Playout) -> None:
    """Siemens' interpreter copies a sequence's labels into the counters, unless it ignores all."""
    rows = measurement.readouts
    if measurement.origin.vendor != "siemens" or _is_unlabelled(rows):
        return
    for name, counters in zip(("PAR", "LIN"), rows["step"].T, strict=True):
        labels = playout.label(name)
        differ = (counters != labels) & (labels >= 0) & ~is_noise(playout)
        if np.ptp(labels) and np.ptp(counters) and differ.any():
            at = int(differ.argmax())
            raise misfit(
                playout,
                f"readout {at + 1} has the label {name} = {counters[at]} in the scan, and "
                f"{labels[at]} in the sequence",
            )


def _is_unlabelled(rows: Readouts) -> bool:
    """Without labels, the interpreter counts the readouts as lines, or doesn't count at all."""
    rises = np.diff(rows["step"][:, 1])
    # It starts again at 0 with each of the scanner's repetitions.
    counting = ((rises == 1) | (rows["step"][1:, 1] == 0)).all()
    others = columns_of(rows, *COUNTERS[1:], "segment")
    return bool(counting and not np.ptp(others, axis=0).any() and not np.ptp(rows["step"][:, 0]))


def check_signature(measurement: Measurement, playout: Playout, findings: Findings) -> None:
    """Warn if the scanner recorded the hash of another file."""
    recorded = pulseq_signature(measurement)
    if recorded and playout.signature and recorded != playout.signature:
        findings.warn(
            "sequence-mismatch",
            "The scan was acquired with another .seq file than the one that was used, since their "
            "signatures differ. Their readouts agree in number and length, but if the gradients "
            f"differ, the image is wrong. The scan's own file has the hash {recorded}.",
        )


def check_signal(
    measurement: Measurement, rows: Readouts, playout: Playout, findings: Findings
) -> None:
    """Warn if the strongest samples are far from where the sequence has the centre of k-space.

    `rows` are the image readouts of the table, and `playout` has the same ones.
    """
    nearest = np.argsort(np.linalg.norm(playout.readouts["probes"], axis=2).min(axis=1))
    spread = np.linspace(0, len(rows) - 1, _PROBED_READOUTS).astype(int)
    chosen = np.union1d(nearest[:_PROBED_READOUTS], spread)
    edges = np.abs(playout.readouts["probes"]).max(axis=(0, 1))
    edges = np.maximum(edges, 0.2 * edges.max())
    powers, radii = [], []
    for block in blocks(rows[chosen]):
        samples = measurement.read(rows[chosen[block]])
        powers.append(np.square(np.abs(samples), dtype=float).sum(axis=1).ravel())
        for number in playout.readouts["block"][chosen[block]].tolist():
            radii.append(np.abs(playout.path(number) / edges).max(axis=1))
    power, radius = np.concatenate(powers), np.concatenate(radii)
    strongest = np.argsort(power)[-min(_STRONGEST, len(power) // 100 + 1) :]
    clear = power[strongest].min() > 30 * np.median(power)
    if clear and np.mean(radius[strongest] > 0.2) > 0.5:
        findings.warn(
            "sequence-mismatch",
            "The strongest samples are far from where the sequence has the centre of k-space. "
            "Check that it is the scan's own sequence, and that the readouts are stored in the "
            "order in which they were acquired.",
        )


def check_without_sequence(measurement: Measurement, findings: Findings) -> None:
    """Ask for the sequence of a Pulseq scan whose counters can't be trusted to place it."""
    rows = measurement.image_rows
    if len(rows) < 2 or not measurement.on_grid:
        return
    unlabelled = _is_unlabelled(rows)
    # A renamed protocol hides Pulseq in a converted file, which still has its default limits.
    converted = measurement.origin.vendor == "siemens" and measurement.encoding.last_step == 0
    if not (is_pulseq(measurement) or (converted and unlabelled and is_placeholder(measurement))):
        return
    try:
        check_phase_encoded(measurement)
        placed = bool(np.ptp(rows["step"], axis=0).any())
    except UnsuitableError as error:
        placed = error.facts.get("trajectory") is None
        unlabelled = True
    if not placed:
        raise UnsuitableError(
            f"it is a Pulseq scan, and only its sequence can place its readouts. {_GIVE_SEQUENCE}",
            format=measurement.format,
        )
    if unlabelled:
        findings.warn(
            "sequence-missing",
            "This Pulseq scan has no labels that give the order of its readouts, so they were "
            "taken as successive lines. If the sequence has another order, the image is wrong. "
            + _GIVE_SEQUENCE,
        )
