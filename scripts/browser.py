"""Headless Chromium, for the tests of the report and for the README's picture of it."""

import os
import shutil
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
)


def start_chromium() -> webdriver.Chrome | None:
    """A driver, or None if chromium or chromedriver isn't on PATH."""
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if browser is None or driver is None:
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # it refuses to start as root otherwise
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def open_report(driver: webdriver.Chrome, path: Path, width: int = 1280, height: int = 800) -> None:
    """Load a report at a screen size in CSS pixels, and wait for its first picture."""
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    driver.get(path.resolve().as_uri())
    wait_for_picture(driver)


def wait_for_picture(driver: webdriver.Chrome) -> None:
    painted = "return stage.getAttribute('aria-busy') === 'false'"
    WebDriverWait(driver, 60, 0.02).until(lambda _: driver.execute_script(painted))
