"""The report as a user meets it: in Chromium, with mouse and keyboard."""

import base64
import io
from dataclasses import fields, replace

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from cspf.mri.header import Geometry, Metadata
from cspf.report import viewer
from scripts.browser import open_report, start_chromium, wait_for_picture
from tests.formats.write.patient import CENTRE, DIRECTIONS, MARKER, Plan, with_counters
from tests.report.results import reconstruction, report

IMAGES = with_counters((1, 1, 1, 3), plan=Plan(np.eye(3), offsets=(-8.0, -4.0, 0.0, 4.0, 8.0)))
WHITE = np.percentile(IMAGES.magnitude, 99.5, method="higher")


@pytest.fixture(scope="module")
def chromium():
    driver = start_chromium()
    if driver is None:
        pytest.skip("chromium and chromedriver are not installed")
    yield driver
    driver.quit()


@pytest.fixture
def browser(chromium):
    """No test may leave an error, or a refused request, in the console."""
    yield chromium
    assert chromium.get_log("browser") == []


@pytest.fixture
def page(browser, tmp_path):
    open_report(browser, report(tmp_path, reconstruction(IMAGES)))
    return browser


def find(page, selector):
    return page.find_element(By.CSS_SELECTOR, selector)


def visible_canvases(page):
    return [each for each in page.find_elements(By.TAG_NAME, "canvas") if each.is_displayed()]


def shown(page):
    """The grey levels of the one image on the screen."""
    wait_for_picture(page)
    (canvas,) = visible_canvases(page)
    width, pixels = page.execute_script(
        "const [c] = arguments, copy = new OffscreenCanvas(c.width, c.height).getContext('2d');"
        "copy.drawImage(c, 0, 0);"
        "return [c.width, Array.from(copy.getImageData(0, 0, c.width, c.height).data)]",
        canvas,
    )
    return np.reshape(pixels[::4], (-1, width))


def assert_shows(page, echo, place, gain=1.0, window=1.0, level=0.5):
    values = gain * IMAGES.magnitude[0, 0, 0, echo, place, 0] / WHITE
    expected = 255 * np.clip((values - level) / window + 0.5, 0, 1)
    np.testing.assert_allclose(shown(page), expected, atol=0.5 + 1.5 / window)


def press(page, keys):
    ActionChains(page).send_keys(keys).perform()


def test_the_top_says_how_it_went(page):
    top = find(page, "header").text
    for words in (
        "2D scan, axial: 5 slices, 24 × 20 pixels of 2 × 2.5 × 4 mm, 3 echoes, 8 coils",
        *("25.0%", "no reason to distrust", "7.1%", "6.2%", "0.941"),
    ):
        assert words in top
    assert find(page, "#command").text == "cspf recon knee.h5 --mask poisson"
    assert find(page, "#mask").get_property("naturalWidth") == 24
    assert len(page.find_elements(By.CSS_SELECTOR, "#curves svg")) == 4
    assert page.execute_script("return performance.getEntriesByType('resource')") == []


def test_keys_step_through_slices_and_echoes(page):
    assert_shows(page, 0, 2)
    press(page, Keys.DOWN + Keys.RIGHT)
    assert_shows(page, 1, 3)
    assert find(page, ".chosen figcaption").text == "Result, slice 4 of 5, echo 2 of 3"
    press(page, Keys.UP * 9 + Keys.RIGHT * 5 + Keys.LEFT)
    assert_shows(page, 1, 0)


def test_the_wheel_steps_and_leaves_the_page_where_it_is(page):
    over_image = ScrollOrigin.from_element(find(page, "#stage"))
    before = page.execute_script("return scrollY")
    ActionChains(page).scroll_from_origin(over_image, 0, 120).perform()
    assert_shows(page, 0, 3)
    ActionChains(page).key_down(Keys.SHIFT).scroll_from_origin(over_image, 0, 120).perform()
    ActionChains(page).key_up(Keys.SHIFT).perform()
    assert_shows(page, 1, 3)
    assert page.execute_script("return scrollY") == before


def test_sliders_step(page):
    slider = find(page, "#axis-slice")
    far_right = slider.size["width"] // 2 - 2
    ActionChains(page, 0).move_to_element_with_offset(slider, far_right, 0).click().perform()
    find(page, "#axis-echo").send_keys(Keys.RIGHT)
    assert_shows(page, 1, 4)


def test_dragging_sets_window_and_level(page):
    press(page, Keys.RIGHT * 2)
    stage = find(page, "#stage")
    ActionChains(page, 0).drag_and_drop_by_offset(stage, -150, -60).move_by_offset(9, 9).perform()
    assert_shows(page, 2, 2, window=0.5, level=0.3)
    press(page, Keys.DOWN)
    assert_shows(page, 2, 3, window=0.5, level=0.3)
    find(page, "#reset").click()
    assert_shows(page, 2, 3)
    find(page, "#window").send_keys(Keys.END)
    assert_shows(page, 2, 3, window=3)
    press(page, "r")
    assert_shows(page, 2, 3)


def test_buttons_and_number_keys_switch_the_image(page):
    press(page, Keys.RIGHT * 2)
    for label, gain in {"Zero-filled": 0.5, "Full scan": 0.9, "Difference × 4": 0.4}.items():
        page.find_element(By.XPATH, f"//button[.='{label}']").click()
        assert_shows(page, 2, 2, gain)
    press(page, "5")
    np.testing.assert_allclose(
        shown(page), 255 * (IMAGES.phase[0, 0, 0, 2, 2, 0] / (2 * np.pi) + 0.5), atol=1
    )
    press(page, "1")
    assert_shows(page, 2, 2)


@pytest.mark.parametrize(
    ("plane", "offset", "letters", "marker_side"),
    [
        ("axial-mirrored", 6.0, "RLAP", "L"),
        ("coronal", -6.0, "RLHF", "L"),
        ("sagittal", -8.0, "APHF", "A"),
    ],
)
def test_the_letters_name_the_side_of_the_marker(
    browser, tmp_path, plane, offset, letters, marker_side
):
    images = Plan(DIRECTIONS[plane], offsets=(offset,)).images()
    open_report(browser, report(tmp_path, reconstruction(images)))

    sides = [find(browser, f".chosen .{side}").text for side in ("left", "right", "top", "bottom")]
    assert "".join(sides) == letters
    greys = shown(browser)
    row, column = np.mean(np.nonzero(greys > 240), axis=1) / greys.shape
    assert row < 0.5 and sides[int(column > 0.5)] == marker_side
    size = visible_canvases(browser)[0].size
    assert min(size.values()) / max(size.values()) == pytest.approx(48 / 50, abs=0.01)


def test_a_plain_scan_without_geometry(browser, tmp_path):
    images = replace(Plan(np.eye(3), offsets=(0.0,)).images(), geometry=Geometry())
    open_report(browser, report(tmp_path, reconstruction(images, reference=None)))
    press(browser, Keys.DOWN + "4")
    assert find(browser, "#stage").text == "Result\norientation unknown"
    assert find(browser, "#layers").text.split("\n") == ["Result", "Zero-filled"]
    assert not find(browser, "#axes").text


def test_header_text_stays_text_and_fits_a_phone(browser, tmp_path):
    text = '</script></title><i>$script"&amp;' + "W" * 300
    metadata = Metadata(**{field.name: text for field in fields(Metadata) if field.type is str})
    result = reconstruction(replace(IMAGES, metadata=metadata))
    run = {"input": {"name": text, "format": text}, "command": text}
    open_report(browser, report(tmp_path, result, notes=[text], warnings=[text], **run), 360, 740)

    assert browser.find_elements(By.TAG_NAME, "i") == []
    for selector in ("h1", "#warnings", "#notes", "#details", "#command"):
        assert text[:60] in find(browser, selector).text
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    assert visible_canvases(browser)[0].size["width"] > 260


def test_paper_gets_every_image_and_no_controls(page):
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    canvases, controls = visible_canvases(page), find(page, "#controls").is_displayed()
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert len(canvases) == 5 and not controls
    assert base64.b64decode(page.print_page()).count(b"/Type /Page\n") in (1, 2)


# Notes the caption and one pixel of the image on the screen, at every refresh of the screen.
RECORDER = """
window.seen = [];
(function note() {
  const figure = document.querySelector("figure.chosen");
  const copy = new OffscreenCanvas(1, 1).getContext("2d");
  copy.drawImage(figure.querySelector("canvas"), -12, -10);
  const grey = copy.getImageData(0, 0, 1, 1).data[0];
  const now = [figure.querySelector("figcaption").textContent, grey];
  if (String(now) !== String(seen.at(-1))) seen.push(now);
  requestAnimationFrame(note);
})();
"""


def wait_for_frames(page, count):
    enough = page.execute_script("return seen.length") + count
    WebDriverWait(page, 30, 0.02).until(
        lambda _: page.execute_script("return seen.length") >= enough
    )


def test_a_cine_loops_through_every_frame_in_any_layer(browser, tmp_path):
    images = with_counters((1, 1, 4, 2), plan=Plan(np.eye(3), offsets=(0.0,)))
    open_report(browser, report(tmp_path, reconstruction(images)))
    assert find(browser, "#series").text.split() == ["Phases", "Echoes"]
    find(browser, "#window").send_keys(Keys.END)
    find(browser, "#speed").send_keys(Keys.END)
    browser.execute_script(RECORDER)
    find(browser, "#play").click()
    wait_for_frames(browser, 6)
    browser.find_element(By.XPATH, "//button[.='Zero-filled']").click()
    wait_for_frames(browser, 6)
    assert find(browser, "#play").text == "Pause"
    press(browser, " ")
    assert find(browser, "#play").text == "Play"

    captions, greys = zip(*browser.execute_script("return seen"), strict=True)
    phases = np.array([int(caption.split()[-3]) - 1 for caption in captions])
    gains = np.array([1 if caption.startswith("Result") else 0.5 for caption in captions])
    white = np.percentile(images.magnitude, 99.5, method="higher")
    values = gains * images.magnitude[0, 0, phases, 0, 0, 0, 10, 12] / white
    np.testing.assert_allclose(greys, 255 * ((values - 0.5) / 3 + 0.5), atol=1.5)
    assert set(gains) == {1, 0.5} and set(phases) == {0, 1, 2, 3}
    assert set(np.diff(phases)[np.diff(gains) == 0] % 4) == {1}

    press(browser, " " + Keys.LEFT)
    assert find(browser, "#play").text == "Play"


def box(page, element):
    """Its left, top, width and height on the screen, with any zoom."""
    script = "const b = arguments[0].getBoundingClientRect(); return [b.x, b.y, b.width, b.height]"
    return np.array(page.execute_script(script, element))


def bright_spots(page):
    """For each frame on the screen: where a screenshot is brightest, as (x, y)."""
    wait_for_picture(page)
    screen = np.asarray(Image.open(io.BytesIO(page.get_screenshot_as_png())).convert("RGB"))
    spots = []
    for port in page.find_elements(By.CSS_SELECTOR, ".chosen .port"):
        left, top, width, height = box(page, port).round().astype(int)
        greys = screen[top : top + height, left : left + width].min(axis=2)
        y, x = np.mean(np.nonzero(greys > 0.95 * greys.max()), axis=1)
        spots.append(np.array([left + x, top + y]))
    return spots


def pointer_at(page, spot):
    actions = ActionChains(page, 0)
    actions.w3c_actions.pointer_action.move_to_location(*map(round, spot))
    return actions


def lps(letters):
    """The direction that the first of the letters names."""
    place = "RLAPFH".index(letters[0])
    return np.eye(3)[place // 2] * (1 if place % 2 else -1)


@pytest.mark.parametrize(
    ("plane", "offsets", "most"),
    [
        ("axial-mirrored", (0.0,), 4000),
        ("sagittal", (-12.0, 12.0), 4000),  # two slabs that continue one another
        ("coronal-left-handed", (0.0,), 44),  # with slices left out
        ("oblique-left-handed", (0.0,), 4000),
    ],
)
def test_three_planes_meet_at_the_marker_and_name_its_sides(
    browser, tmp_path, monkeypatch, plane, offsets, most
):
    monkeypatch.setattr(viewer, "MOST_PICTURES", most)
    directions = DIRECTIONS[plane]
    images = Plan(directions, (16 // len(offsets), 27, 24), offsets, (3.0, 2.0, 2.5)).images()
    open_report(browser, report(tmp_path, reconstruction(images)), 1100, 900)
    assert ("only 11 of 16 slices" in find(browser, "#subset").text) == (most == 44)
    for number in (0, 1, 0):
        pointer_at(browser, bright_spots(browser)[number]).click().perform()

    extents, letters = np.array([60, 54, 48]), set()
    frames = browser.find_elements(By.CSS_SELECTOR, ".chosen .frame")
    for frame, spot in zip(frames, bright_spots(browser), strict=True):
        left, right, top, bottom = (
            find(frame, f".{side}").text for side in ("left", "right", "top", "bottom")
        )
        letters.add(left[0] + right[0] + top[0] + bottom[0])
        # The scan's own axes that the letters name, and so where the marker has to be drawn.
        cosines = np.array([lps(right), lps(bottom)]) @ directions.T
        axes = np.abs(cosines).argmax(axis=1)
        expected = np.sign(cosines[[0, 1], axes]) * (directions[axes] @ (MARKER - CENTRE))
        corner, size = box(browser, find(frame, "canvas")).reshape(2, 2)
        assert size[0] / size[1] == pytest.approx(np.divide(*extents[axes]), abs=0.01)
        np.testing.assert_allclose(((spot - corner) / size - 0.5) * extents[axes], expected, atol=3)
        crosshair = box(browser, find(frame, ".cross"))[:2]
        np.testing.assert_allclose((crosshair - spot) / size * extents[axes], 0, atol=3)
    assert letters == {"RLAP", "RLHF", "APHF"}


def test_a_volume_without_geometry_gets_no_letters(browser, tmp_path):
    images = replace(Plan(np.eye(3), (6, 20, 24), (0.0,)).images(), geometry=Geometry())
    open_report(browser, report(tmp_path, reconstruction(images)), 360, 740)
    texts = [frame.text for frame in browser.find_elements(By.CSS_SELECTOR, ".chosen .frame")]
    assert [text.split("\n")[1:] for text in texts] == [["orientation unknown"]] * 3
    assert "voxel size is unknown" in find(browser, "#loss").text
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    find(browser, "#three-planes").click()
    assert shown(browser).shape == (20, 24)


def test_zoom_and_pan_last_until_they_are_reset(page):
    def image_box():
        wait_for_picture(page)
        return box(page, find(page, ".chosen canvas"))

    press(page, Keys.DOWN * 2)
    whole, (marker,) = image_box(), bright_spots(page)
    at_marker = ScrollOrigin.from_viewport(*map(round, marker))
    zooming = ActionChains(page).key_down(Keys.CONTROL)
    for _ in range(2):
        zooming.scroll_from_origin(at_marker, 0, -120)
    zooming.perform()
    ActionChains(page).key_up(Keys.CONTROL).perform()
    np.testing.assert_allclose(image_box()[2:], 2 * whole[2:], atol=1)
    np.testing.assert_allclose(bright_spots(page), [marker], atol=2)

    dragging = pointer_at(page, marker).key_down(Keys.SHIFT).click_and_hold()
    dragging.move_by_offset(-60, 40).release().key_up(Keys.SHIFT).perform()
    np.testing.assert_allclose(bright_spots(page), [marker + np.array([-60, 40])], atol=2)
    panned = image_box()
    press(page, "2" + Keys.RIGHT + Keys.UP)
    assert_shows(page, 1, 3, gain=0.5)
    np.testing.assert_allclose(image_box(), panned)

    ActionChains(page).key_down(Keys.SHIFT).send_keys(Keys.LEFT).key_up(Keys.SHIFT).perform()
    assert image_box()[0] == pytest.approx(panned[0] + whole[2] / 10, abs=1)
    press(page, "+")
    find(page, "#zoom-in").click()
    np.testing.assert_allclose(image_box()[2:], 4 * whole[2:], atol=1)
    press(page, "0")
    np.testing.assert_allclose(image_box(), whole)
