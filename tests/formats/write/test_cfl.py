import numpy as np
import pytest

from cspf.formats.write import write_images
from tests.formats.write.others import run_program
from tests.formats.write.patient import Plan, with_counters


@pytest.mark.parametrize(
    "index", [(1, 0, 0, 0, 0, 0, 3, 5), (0, 2, 1, 0, 1, 1, 9, 4), (1, 1, 3, 1, 0, 2, 7, 11)]
)
def test_bart_finds_each_value_on_the_documented_dimensions(tmp_path, index):
    images = with_counters((2, 3, 4, 2), plan=Plan(np.eye(3), (3, 10, 12), (0.0, 12.0)))
    write_images("cfl", images, tmp_path)

    name = tmp_path / "image"
    for dimension, place in zip((10, 11, 6, 5, 13, 2, 1, 0), index, strict=True):
        source, name = name, tmp_path / f"cut{dimension}"
        assert run_program("bart", "slice", dimension, place, source, name).returncode == 0
    value = complex(run_program("bart", "show", name).stdout.strip().replace("i", "j"))
    assert value == pytest.approx(images.magnitude[index] * np.exp(1j * images.phase[index]), 1e-5)


def test_without_phase_the_values_are_real(tmp_path):
    images = Plan(np.eye(3)).images()
    write_images("cfl", images, tmp_path)
    stored = np.fromfile(tmp_path / "image.cfl", np.complex64)
    np.testing.assert_array_equal(stored, images.magnitude.ravel())
