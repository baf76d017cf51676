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

        page.get_by_role("tab", name="Your events").click()
        events = (DATA / "worked_example" / "ge76.txt").read_bytes()
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Upload (").click()
        chooser.value.set_files(
            {"name": f"{AWKWARD_NAME}.txt", "mimeType": "text/plain", "buffer": events}
        )
        results = page.locator(".dmlib-upload")
        expect(results).to_contain_text("read 70 events")
        for label, value in [("Target", "Ge76"), ("kg day", "12220"), ("To keV", "100")]:
            page.get_by_label(label, exact=True).fill(value)
            page.keyboard.press("Tab")
        expect(results).to_contain_text("Conventional fit")
        expect(results.locator("img").first).to_be_visible()
        expect(results.locator("th", has_text=AWKWARD_NAME).first).to_be_visible()
        assert results.locator("mjx-container, b").count() == 0

        page.get_by_label("Flat background", exact=True).fill("3")
        page.keyboard.press("Tab")
        expect(results).to_contain_text("Profile-likelihood limit")
