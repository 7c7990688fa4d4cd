"""The header fields that may stay in an anonymous result."""

from dataclasses import replace

from cspf.formats.write.sequence import is_inversion_recovery
from cspf.mri.header import Metadata


def anonymize(metadata: Metadata) -> Metadata:
    """Keep only how the scan was measured: nothing on who, where or when, and no typed text.

    The fields are listed to be kept, so that one that is added to `Metadata` can't slip through.
    """
    return Metadata(
        patient_position=metadata.patient_position,
        series_number=metadata.series_number,
        vendor=metadata.vendor,
        scanner_model=metadata.scanner_model,
        field_strength_t=metadata.field_strength_t,
        resonance_frequency_hz=metadata.resonance_frequency_hz,
        sequence_type=metadata.sequence_type,
        repetition_times_ms=metadata.repetition_times_ms,
        echo_times_ms=metadata.echo_times_ms,
        inversion_times_ms=metadata.inversion_times_ms,
        flip_angles_deg=metadata.flip_angles_deg,
        counter_values=metadata.counter_values,
        inversion_recovery=is_inversion_recovery(metadata),
        warning_codes=metadata.warning_codes,
        mended=metadata.mended,
        moments=metadata.moments,
        multiband_factor=metadata.multiband_factor,
        times=metadata.times and replace(metadata.times, start_ms=0),
    )
