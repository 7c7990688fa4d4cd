"""Reconstructions to report on, made without a solver."""

import json
import re

import numpy as np

from cspf.mri.result import Reconstruction, Trace
from cspf.optim.solution import Record
from cspf.report.page import write_report

RUN = {
    "cspf_version": "9.9",
    "input": {"name": "knee.h5", "format": "ISMRMRD"},
    "settings": {"model": "joint", "solver": "rpdhg"},
    "command": "cspf recon knee.h5 --mask poisson",
    "notes": [],
    "warnings": [],
}


def trace(length=30, stopped="converged"):
    history = [
        Record(n, 5 + 90 / n**2, 5 + 90 / n**2, 0.7**n, 1 + n % 3, 0.3, 0.5, 2 * n, 0.01 * n)
        for n in range(1, length + 1)
    ]
    return Trace(tuple(history), stopped)


def reconstruction(images, **changes):
    """Its zero-filled image is half of the result, and its full scan is 0.9 of it."""
    fields = {
        "images": images,
        "zero_filled": images.magnitude / 2,
        "reference": images.magnitude * np.float32(0.9),
        "mask": np.random.default_rng(0).random(images.magnitude.shape[5:]) < 0.25,
        "simulated": True,
        "sampled": 0.25,
        "traces": (trace(),),
        "estimated_error": 0.071,
        "error": 0.062,
        "ssim": 0.9412,
        "coils": 8,
        "coils_used": 6,
        "findings": (),
    }
    return Reconstruction(**fields | changes)


def report(folder, result, **run):
    path = folder / "report.html"
    write_report(result, RUN | run, path)
    return path


def viewer_content(path):
    page = path.read_text(encoding="utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
