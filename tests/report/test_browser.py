"""The report as a user meets it: in Chromium, with mouse and keyboard."""

import base64
from dataclasses import fields, replace

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.common.by import By

from cspf.mri.header import Geometry, Metadata
from scripts.browser import open_report, start_chromium, wait_for_picture
from tests.formats.write.patient import DIRECTIONS, Plan, with_counters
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
