import os

import pytest
from browser import find_chromium, move_slider, open_explorer
from helpers import AWKWARD_NAME, DATA
from playwright.sync_api import expect


@pytest.mark.slow
def test_the_explorer_in_jupyterlab(tmp_path):
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "no Chromium on PATH or in $CHROMIUM"
        )
    expect.set_options(timeout=60_000)
    with open_explorer(tmp_path) as page:
        table = page.locator(".dmlib-view table")
        before = table.text_content()
        move_slider(page, "Mass")
        expect(table).not_to_have_text(before)

        box = page.locator(".dmlib-slider", has_text="Threshold").locator("input")
        box.fill("2,5")
        box.press("Enter")
        expect(page.get_by_role("alert").filter(has_text='not "2,5"')).to_be_visible()
        expect(box).to_have_value("0")

        page.get_by_label("Si28").uncheck()
        expect(page.locator(".dmlib-view")).to_contain_text("at least two targets")
        page.get_by_label("Ar40").check()
        expect(table).to_be_visible()

        page.get_by_role("tab", name="Plan").click()
        expect(page.locator(".dmlib-plan")).to_contain_text("Ar40")

        page.get_by_role("tab", name="Take it away").click()
        page.get_by_role("button", name="Copy the Python").click()
        assert "['Ar40', 'Ge76']" in page.evaluate("navigator.clipboard.readText()")
        page.get_by_role("button", name="Save the figure").click()
        expect(page.get_by_text("Saved explorer_1.png")).to_be_visible()
        assert (tmp_path / "explorer_1.pdf").is_file()

        check_the_upload_form(page)
        check_the_busy_state(page)
        check_a_reopened_notebook(page)


def upload(page, name, content):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload", exact=True).click()
    chooser.value.set_files({"name": name, "mimeType": "text/plain", "buffer": content})


def check_the_upload_form(page):
    page.get_by_role("tab", name="Your events").click()
    upload(page, "large.txt", b"1.5\n" * 3_000_000)
    expect(page.get_by_text("more than 10 MB")).to_be_visible()

    name = f"{AWKWARD_NAME}.txt"
    upload(page, name, (DATA / "worked_example" / "ge76.txt").read_bytes())
    results = page.locator(".dmlib-upload")
    expect(results).to_contain_text("read 70 events")
    expect(page.get_by_text("more than 10 MB")).to_be_hidden()
    for label, value in [("Target", "Ge76"), ("Exposure (kg day)", "12220"), ("To (keV)", "100")]:
        page.get_by_label(label, exact=True).fill(value)
    page.get_by_label("From (keV)").press_sequentially("2,5")
    expect(results).to_contain_text('not "2,5"')
    page.get_by_label("From (keV)").fill("0")
    expect(results).to_contain_text("Conventional fit")
    expect(results.locator("img").first).to_be_visible()
    expect(results.locator("th", has_text=AWKWARD_NAME).last).to_be_visible()
    assert results.locator("mjx-container, b").count() == 0

    page.get_by_label("Flat background", exact=True).fill("3")
    expect(results).to_contain_text("Profile-likelihood limit")

    upload(page, name, b"4.5\n6.5\n")
    expect(results).to_contain_text("(2).txt: read 2 events")
    expect(page.get_by_label("Target", exact=True).nth(1)).to_have_value("")


def check_the_busy_state(page):
    """A slow study dims the old one and shows a few experiments, and a new setting ends it."""
    page.get_by_role("tab", name="Explore", exact=True).click()
    page.get_by_label("Experiments").select_option("5000")
    page.get_by_label("Estimator").select_option("conventional, paper's halo")
    view = page.locator(".dmlib-view")
    expect(view).to_contain_text("These are 20 experiments")
    page.get_by_label("Estimator").select_option("conditional")
    expect(view.locator(".dmlib-old")).to_have_css("opacity", "0.25")
    expect(view.get_by_text("Working")).to_be_hidden()
    expect(view.locator(".dmlib-old")).to_have_count(0)


def check_a_reopened_notebook(page):
    expect(page.get_by_text("to start the explorer")).to_be_hidden()
    expect(page.locator(".jp-RenderedImage img")).to_be_hidden()
    page.evaluate("window.jupyterapp.commands.execute('docmanager:save')")
    page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    page.reload()
    expect(page.get_by_text("model not found")).to_be_attached()
    expect(page.get_by_text("model not found")).to_be_hidden()
    expect(page.get_by_text("to start the explorer")).to_be_visible()
    expect(page.locator(".jp-RenderedImage img")).to_be_visible()
