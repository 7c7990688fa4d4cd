"""Kernels check no index, so each way into them refuses arrays that don't fit."""

from dataclasses import replace

import numpy as np
import pytest

from cspf.mri.fourier.kernels import Filter, plan, transform
from cspf.mri.fourier.nufft import Nufft
from cspf.mri.fourier.volume_nufft import VolumeNufft, volume_weights
from cspf.mri.homodyne.wavelets import CompiledDb2
from cspf.mri.joint.coil_sums import summed_product
from cspf.mri.joint.data.non_cartesian import Misfit
from cspf.mri.joint.patch_dct.compiled import CompiledAnalysis, CompiledPenalty, PatchStep
from cspf.mri.joint.patch_dct.power import blur, of_similar_patches
from cspf.mri.lattice import Lattice
from cspf.mri.maps import orthonormal
from cspf.parallel import ONE_THREAD


def zeros(*shape, dtype="F"):
    return np.zeros(shape, dtype)


W = CompiledAnalysis(1, zeros(1, 1, 2, 8, 8), 3, zeros(1, 8, 8))
G = CompiledPenalty(W, zeros(*W.band_shape, dtype="f"), zeros(1, 1, 8, 8, dtype="f"), 1, 1)
REAL = zeros(8, 8, dtype="f")
MISFITS = {
    "a factor of 17": lambda: plan(34),
    "other rows": lambda: Filter(REAL[None])(zeros(1, 16, 8)),
    "other planes": lambda: Filter(np.ones((2, 8, 8)))(zeros(3, 1, 8, 8)),
    "ragged columns": lambda: Filter(np.ones((1, 1, 12)))(zeros(1, 8, 12)),
    "double precision": lambda: Filter(REAL[None])(zeros(1, 8, 8, dtype="D")),
    "too many places": lambda: transform(zeros(8, 8), -1, np.arange(16), np.arange(16), 16, True),
    "other images": lambda: Nufft(zeros(5, dtype="D"), (8, 8)).forward(zeros(1, 8, 16)),
    "other samples": lambda: Nufft(zeros(5, dtype="D"), (8, 8)).adjoint(zeros(1, 4)),
    "other planes in 3D": lambda: VolumeNufft(REAL[:3], (8, 8, 8)).forward(zeros(4, 1, 8, 8)),
    "ragged rows in 3D": lambda: VolumeNufft(REAL[:3], (8, 8, 6)).adjoint(zeros(1, 8)),
    "flat points in 3D": lambda: volume_weights(REAL[:2], (8, 8, 8)),
    "fewer values": lambda: Misfit(zeros(2, 8), REAL[0], 1).move_dual(
        zeros(2, 8), zeros(1, 8), 1, 1, ONE_THREAD
    ),
    "small scratch": lambda: CompiledDb2().analyse(REAL, REAL[:4]),
    "fewer images": lambda: summed_product(zeros(2, 2, 8, 8), zeros(1, 2, 8, 8)),
    "ragged blur": lambda: blur(zeros(8, 12, dtype="f"), ONE_THREAD),
    "small guide": lambda: of_similar_patches(REAL[None], REAL[:4], REAL + 1, 3, 1, ONE_THREAD),
    "other coils": lambda: W.forward(zeros(1, 3, 8, 8)),
    "small angles": lambda: replace(W, orientation=zeros(1, 4, 8)).forward(zeros(1, 2, 8, 8)),
    "small weights": lambda: replace(G, weights=REAL),
    "three sets": lambda: orthonormal(zeros(3, 4, 8, 8)),
    "small folded image": lambda: Lattice(np.ones((1, 2, 1), "F"), (8, 8)).unfold(
        zeros(2, 4, 8), zeros(1, 1, 2, 8, 8), 1, zeros(1, 2, 8, 8)
    ),
    "small slope": lambda: PatchStep(W, G)(
        zeros(1, 2, 8, 8), zeros(1, 1, 8, 8), zeros(11, 8, 8), 1, 1, 1
    ),
}


@pytest.mark.parametrize("name", MISFITS)
def test_an_array_that_does_not_fit_is_refused(name):
    with pytest.raises(ValueError, match="kernel"):
        MISFITS[name]()
