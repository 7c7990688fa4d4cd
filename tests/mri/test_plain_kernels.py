"""The kernels' contracts on tiny arrays, as plain Python that checks every index.

`tests/test_jit.py` runs this file with NUMBA_DISABLE_JIT=1.
"""

import numpy as np
import pytest

from cspf.jit import PLAIN_PYTHON, kernel
from cspf.jit.simd import load
from cspf.mri.fourier import to_image
from cspf.mri.fourier.kernels import Filter, fast_to_image
from cspf.mri.fourier.nufft import Nufft
from cspf.mri.homodyne.model import HomodyneModel
from cspf.mri.joint.data.cartesian import Cartesian
from cspf.mri.joint.patch_dct.prior import first_prior
from cspf.mri.tuning import Coupling, Tuning
from cspf.optim import solve
from cspf.optim.vectors import random_like
from cspf.parallel import ONE_THREAD
from tests.mri import test_parts
from tests.mri.off_grid import exact_samples, spokes
from tests.mri.test_joint import brief, stack_of

pytestmark = pytest.mark.skipif(not PLAIN_PYTHON, reason="It runs with NUMBA_DISABLE_JIT=1.")


def test_an_index_past_the_end_is_an_error():
    with pytest.raises(IndexError):
        kernel(lambda array: load(array, 1))(np.zeros(8, np.float32))


def test_the_dfts():
    x, gains = (
        random_like(np.empty((1, 15, 8), "F"), 0),
        np.random.default_rng(0).random((1, 15, 8)),
    )
    np.testing.assert_allclose(fast_to_image(x), to_image(x), atol=1e-5)
    np.testing.assert_allclose(
        Filter(gains)(x.copy()), np.fft.ifft2(gains * np.fft.fft2(x)), atol=1e-5
    )


def test_the_nufft():
    x, points = random_like(np.empty((1, 8, 10), "F"), 0), spokes(3, 8).ravel()
    nufft, wanted = Nufft(points, (8, 10)), exact_samples(np.fft.fftshift(x, (1, 2)), points)
    np.testing.assert_allclose(nufft.forward(x), wanted, atol=1e-2)
    assert np.vdot(x, nufft.adjoint(wanted)) == pytest.approx(np.vdot(wanted, wanted), rel=1e-2)


def test_the_homodyne_step():
    problem = HomodyneModel(stack_of((12, 10), 1, "scattered"), Tuning(), epsilon=0.1).problem
    assert solve(problem, iterations=3, tau=0.1).objective < problem.g.value(
        problem.operator.forward(problem.start)
    )


@pytest.mark.parametrize("coupling", Coupling)
def test_the_prior(coupling):
    stack = stack_of((5, 7), 2, "columns", coupling, 1 if coupling is Coupling.NONE else 2)
    data = Cartesian(stack, brief(stack), ONE_THREAD)
    prior = first_prior(stack, data, data.start(), brief(stack), ONE_THREAD)
    dual = data.first_dual(prior)
    fitted = prior.refit(data, data.start(), dual, 1), data.start(), dual
    test_parts.test_a_prior_is_an_isometry_and_its_step_is_its_numpy_twins(data, fitted)
    test_parts.test_the_patch_priors_kernels_are_its_numpy_terms(fitted)
