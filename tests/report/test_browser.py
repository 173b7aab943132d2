"""The report as a reader meets it, in headless Chromium."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image, ImageColor

from lmmresid.plots.style import PALETTE

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright drives the browser")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a page, and fails the test if it then asks for anything or reports an error."""
    troubles, pages = [], []

    def open_page(source, **options):
        path = tmp_path / f"{len(pages)}.html"
        path.write_text(source, encoding="utf-8")
        page = browser.new_page(offline=True, **options)
        pages.append(page)
        own = (path.as_uri(), "data:")
        page.on("request", lambda request: request.url.startswith(own) or troubles.append(request.url))
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("console", lambda message: message.type != "error" or troubles.append(message.text))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert troubles == []


@pytest.fixture(scope="module")
def report(orthodont_result):
    return orthodont_result.to_html()


def outlier_picture(page):
    return page.locator("section", has=page.get_by_role("heading", name="Outliers")).locator(".lr-picture")


def centre(locator):
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@pytest.mark.parametrize("width", [380, 1200])
def test_hovering_over_a_drawn_outlier_shows_its_row_and_group(visit, report, width):
    page = visit(report, viewport={"width": width, "height": 800})
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 17
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    x, y = centre(outlier_picture(page).locator('i[title^="Row M13.1"]'))
    pixel = Image.open(io.BytesIO(page.screenshot())).convert("RGB").getpixel((int(x), int(y)))
    assert np.allclose(pixel, ImageColor.getrgb(PALETTE.outside), atol=25)

    page.mouse.move(x + 3, y)
    lines = page.get_by_role("tooltip").inner_text().split("\n")
    assert lines[:2] == ["Row M13.1", "Subject: M13"]
    assert lines[-1].endswith("(outside the band)")
    page.mouse.move(1, 1)
    assert page.get_by_role("tooltip").count() == 0


def test_a_dark_screen_gets_light_text_and_paper_stays_white(visit, report):
    page = visit(report, color_scheme="dark")
    colours = "(({color, backgroundColor}) => [color, backgroundColor])(getComputedStyle(document.body))"
    assert page.evaluate(colours) == ["rgb(228, 232, 236)", "rgb(23, 27, 32)"]
    page.emulate_media(media="print")
    assert page.evaluate(colours) == ["rgb(31, 41, 51)", "rgb(255, 255, 255)"]
    assert not page.get_by_text("Hover over a point").is_visible()
    assert 3 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 8


def test_two_notebook_views_work_and_leave_their_host_alone(visit, orthodont_result):
    host = """<!DOCTYPE html><meta charset="utf-8"><body style="color: rgb(240, 240, 240); background: #111">
    <div id="host"><h1>a</h1><h2>b</h2><p><i>c</i><code>d</code></p>
    <table><tr><td>e</table><pre>f</pre></div>"""
    styles = """[...document.querySelectorAll("#host *")].map(element => {
        const style = getComputedStyle(element);
        const names = ["font", "color", "background", "margin", "padding", "border", "position"];
        return names.map(name => style[name]);
    })"""
    page = visit(host + 2 * orthodont_result._repr_html_())
    assert page.evaluate(styles) == visit(host).evaluate(styles)
    assert (
        page.locator(".lmmresid h1").first.evaluate("e => getComputedStyle(e).color") == "rgb(240, 240, 240)"
    )
    for picture in outlier_picture(page).all():
        page.mouse.move(*centre(picture.locator('i[title^="Row M09.3"]')))
        assert picture.get_by_role("tooltip").inner_text().startswith("Row M09.3")
    assert (outlier_picture(page).count(), page.get_by_role("tooltip").count()) == (2, 1)
