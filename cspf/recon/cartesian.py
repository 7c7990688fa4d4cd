"""The encoding of planes whose samples lie on a grid."""

import math
from dataclasses import replace

import numpy as np

from cspf.mri.arrays import Complex
from cspf.mri.coils import mix
from cspf.mri.fourier import resize
from cspf.mri.fourier.kernels import fast_root_sum_of_squares, fast_to_image
from cspf.mri.multiband import slices_per_sample
from cspf.mri.noise import Whitening, background_whitening, estimated_whitening, noise_bound
from cspf.mri.pattern import calibration_block
from cspf.mri.stack import ModelResult, References, Stack
from cspf.mri.tuning import ALIKE, Coupling
from cspf.optim.vectors import squared_length
from cspf.parallel import ONE_THREAD, ThreadPool
from cspf.recon.encoding import brightness_of, for_maps, norm_of, virtual_coils
from cspf.recon.options import MODELS, Options
from cspf.recon.subproblem import Subproblem


class CartesianEncoding:
    """An `Encoding` that cuts off the empty margins of k-space. Not all planes may be zeros."""

    def __init__(
        self,
        subproblem: Subproblem,
        whitening: Whitening | None,
        options: Options,
        threads: ThreadPool = ONE_THREAD,
    ) -> None:
        samplings, norms = subproblem.samplings, list(map(norm_of, subproblem.kspace))
        extent = np.max([sampling.extent for sampling in samplings], axis=0).tolist()
        alike = all(np.array_equal(one.mask, samplings[0].mask) for one in samplings)
        masks = np.stack([resize(one.mask, extent) for one in samplings[: 1 if alike else None]])
        # Scanners' scales run to the limits of float32, where squares overflow or vanish.
        strongest, unit = int(np.argmax(norms)), max(norms) / 4
        virtual, inverse = virtual_coils(subproblem, whitening, options)
        matrix, inverse, mixing = virtual / unit, inverse * unit, np.eye(len(virtual), dtype="F")

        factors = subproblem.slice_factors
        # Decoding shares a sample out among its slices, and so its noise and its power too.
        gain = 1 if factors is None else slices_per_sample(factors) ** 0.5
        faint, noise, faintest = subproblem.noise_plane, 0.0, 0
        if faint is None:
            faintest = norms.index(min(filter(None, norms)))
            faint = subproblem.kspace[faintest]
        faint = resize(faint, extent)
        estimate = estimated_whitening if factors is None else background_whitening
        if outer := estimate(faint, masks[faintest % len(masks)], matrix):
            level = whitening.level / unit / gain**2 if whitening else None
            noise = gain * noise_bound(level, outer)
            if MODELS[options.model].mixes_coils:
                mixing = outer.matrix
                matrix, inverse = mixing @ matrix, inverse @ outer.inverse
        kspace = mix(matrix, resize(subproblem.kspace[strongest], extent))
        scale = gain * brightness_of(fast_root_sum_of_squares(fast_to_image(kspace)))
        relative = (subproblem.brightness or 0) * norm_of(kspace) / (scale * max(norms)) or 1
        self._subproblem, self.matrix, self._inverse = subproblem, matrix / scale, inverse * scale

        planes = np.empty((len(norms), *kspace.shape), np.complex64)

        def place(number: int) -> None:
            if number == strongest:
                np.multiply(kspace, 1 / scale, out=planes[number])
            else:
                planes[number] = mix(self.matrix, resize(subproblem.kspace[number], extent))

        threads.map(place, range(len(planes)))
        blocks = [mix(self.matrix, block) for block in subproblem.calibrations]
        calibrations, coupling = for_maps(blocks, subproblem.coupling), subproblem.coupling
        stack = Stack(planes, masks, calibrations, float(noise) / scale, relative, coupling)
        if coupling in (Coupling.NONE, Coupling.MULTIBAND) and stack.borrows_calibration:
            blocks = [mix(virtual, block)[None] for block in subproblem.calibrations]
            # In coarse steps, so that frames whose noise differs by chance ask for the same maps.
            level = noise and 2 ** (round(2 * math.log2(noise * gain * unit)) / 2)
            stack = replace(stack, references=References(tuple(blocks), mixing, level))
        if factors is not None:
            stack = replace(stack, slice_factors=resize(factors, extent[:1]))
        self.stack = _with_views_shared(stack)

    def restore(self, result: ModelResult) -> ModelResult:
        return result._replace(kspace=lambda number: self._restored(number, result.kspace(number)))

    def _restored(self, number: int, kspace: Complex) -> Complex:
        # Only the change is added, so what compression left out keeps its samples.
        kspace -= self.stack.kspace[number]
        support = self._subproblem.samplings[number].support
        kspace = resize(mix(self._inverse, kspace), support.shape)
        kspace += self._subproblem.kspace[number]
        return kspace if support.all() else np.multiply(kspace, support, out=kspace)

    def data_consistency_error(self, number: int) -> float:
        return 0


def _with_views_shared(stack: Stack) -> Stack:
    """With the frames' mean, if they are much alike, and maps from that if its centre is wider."""
    counts = stack.masks.sum(axis=0, dtype=np.float32)
    if stack.coupling is not Coupling.SERIES or not (counts > 1).any():
        return stack
    mean = stack.kspace.sum(axis=0) / np.maximum(counts, 1)
    frames = zip(stack.kspace, stack.masks & (counts > 1), strict=True)
    spread = sum(squared_length((own - mean) * has) for own, has in frames)
    if spread > ALIKE**2 * squared_length(mean * np.sqrt(counts * (counts > 1))):
        return stack
    centre = mean[None, :, *calibration_block(counts > 0)]
    wider = min(centre.shape[2:]) > min(stack.calibrations[0].shape[2:])
    return replace(stack, mean=mean, calibrations=(centre,) if wider else stack.calibrations)
