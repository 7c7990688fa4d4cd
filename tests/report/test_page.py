import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from cspf.findings import Finding
from cspf.mri.header import Geometry
from cspf.mri.result import Trace
from cspf.report import viewer
from cspf.report.pictures import mask_picture
from tests.formats.write.patient import Plan, with_counters
from tests.report.results import reconstruction, report, trace, viewer_content

IMAGES = Plan(np.eye(3)).images()


def decode(url):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))


def status(path):
    return re.search(
        r'id="status" class="(\w+)">\s*<p[^>]*>(.*?)<', path.read_text("utf-8")
    ).groups()


@pytest.mark.parametrize(
    ("traces", "mood", "words"),
    [
        ([trace()], "good", "no reason to distrust this image."),
        ([trace(), trace(9, "limit"), trace()], "bad", "the solver did not converge"),
        ([trace(9, "callback")], "bad", "the solver did not converge"),
        ([trace(9, "iterations")], "caution", "fixed number of iterations"),
        ([Trace((), "")], "good", "no reason to distrust this image."),
    ],
)
def test_the_verdict_covers_every_solve(tmp_path, traces, mood, words):
    found = status(report(tmp_path, reconstruction(IMAGES, traces=tuple(traces))))
    assert found[0] == mood
    assert words in found[1]


def test_a_warning_says_not_to_trust_the_image(tmp_path):
    mood, sentence = status(report(tmp_path, reconstruction(IMAGES), warnings=["Odd."]))
    assert mood == "bad" and "trust this image: read the warning below" in sentence


def test_the_banner_says_what_was_checked_and_what_was_not(tmp_path):
    page = report(tmp_path, reconstruction(IMAGES, checked=("spikes", "clipping"))).read_text()
    done, missed = re.search(r"Checked for: (.*) Not checked for: (.*)<", page).groups()
    assert "spikes" in done and "motion" in missed and "spikes" not in missed


def test_notes_and_warnings_come_from_the_record_alone(tmp_path):
    result = reconstruction(IMAGES, findings=(Finding("a", "warning", "jane_doe.h5"),))
    assert b"jane_doe" not in report(tmp_path, result).read_bytes()


def test_a_file_name_that_is_not_unicode(tmp_path):
    path = report(tmp_path, reconstruction(IMAGES), command="cspf recon caf\udce9.h5")
    assert "cspf recon caf?.h5" in path.read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_the_pictures_do_not_depend_on_the_scale_of_the_data(tmp_path):
    def levels(scale):
        content = viewer_content(report(tmp_path, reconstruction(with_counters(scale=scale))))
        return np.array([decode(layer["urls"][-1]) for layer in content["layers"][:4]], int)

    assert levels(1).max() == 255
    np.testing.assert_allclose(levels(1e-8), levels(1), atol=1)
    np.testing.assert_allclose(levels(1e8), levels(1), atol=1)
    assert not levels(0).any()


def test_200_slices_of_noise_stay_under_20_mb(tmp_path):
    """Noise is the worst case for compression."""
    noise = np.random.default_rng(0).random((1, 1, 1, 1, 1, 200, 256, 256), np.float32)
    images = replace(IMAGES, magnitude=noise, geometry=Geometry())
    path = report(tmp_path, reconstruction(images, traces=(trace(1000),) * 256))

    assert path.stat().st_size < 20e6
    content = viewer_content(path)
    assert [len(layer["urls"]) for layer in content["layers"]] == [200] * 4
    assert "JPEG" in content["remark"]


def test_too_many_images_are_thinned_out_and_keep_their_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_PICTURES", 60)
    images = replace(with_counters((20, 1, 1, 1)), phase=None)
    content = viewer_content(report(tmp_path, reconstruction(images)))

    assert "only 15 of 20 repetitions and 1 of 2 slices." in content["subset"]
    peaks = [decode(url).max() ** 2.0 for url in content["layers"][0]["urls"]]
    brightness = 1 + np.array(content["axes"][0]["shown"])
    np.testing.assert_allclose(peaks / peaks[-1], brightness / brightness[-1], atol=0.01)


@pytest.mark.parametrize(
    ("counts", "trajectory", "words"),
    [
        ((1, 1, 12, 1), "cartesian", "only 2 of 4 slices."),
        ((3, 1, 25, 1), "cartesian", "only 1 of 3 repetitions and 1 of 4 slices."),
        ((12, 1, 1, 1), "radial", "only 2 of 4 slices."),
        ((12, 1, 1, 1), "epi", "only 7 of 12 repetitions."),
    ],
)
def test_a_cine_loses_slices_before_frames(tmp_path, monkeypatch, counts, trajectory, words):
    monkeypatch.setattr(viewer, "MOST_PICTURES", 120)
    images = replace(with_counters(counts, plan=Plan(np.eye(3))), phase=None)
    path = report(tmp_path, reconstruction(images, trajectory=trajectory))
    assert words in viewer_content(path)["subset"]


def test_a_3d_mask_is_shown_across_the_readout():
    plane = np.random.default_rng(0).random((6, 9)) < 0.5
    url, caption = mask_picture(plane[..., None] & (np.arange(12) > 3))
    np.testing.assert_array_equal(decode(url), 255 * plane.T)
    assert "kz across" in caption
