"""Names for the array types of the MRI layer."""

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex64]
Real = NDArray[np.float32]
Mask = NDArray[np.bool_]
Points = NDArray[np.complex128]
"""Places in k-space off the grid, as kx + i ky."""
