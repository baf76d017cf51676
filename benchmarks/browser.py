"""The explorer in JupyterLab, in headless Chromium: the time from a slider to the new picture.

    python benchmarks/browser.py [SCREENSHOT.png]

The tests drive the explorer through the same functions.
"""

import json
import os
import secrets
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from dmlib.workbook import bundled

PICTURE = ".dmlib-view img"
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


def find_chromium():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def jupyterlab(folder):
    """Serve `folder` on loopback, apart from the user's own settings. Yields the notebook's URL."""
    shutil.copy(bundled("notebooks") / "08_explorer.ipynb", folder)
    token, private = secrets.token_hex(16), Path(folder, ".jupyter")
    places = {f"JUPYTER_{name}_DIR": str(private / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    settings = private / "CONFIG/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--ip=127.0.0.1",
        "--allow-root",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    environment = os.environ | places | {"JUPYTER_TOKEN": token, "PATH": path}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stderr=subprocess.DEVNULL
    ) as server:
        try:
            for _ in range(600):
                time.sleep(0.1)
                if list(private.glob("RUNTIME/jpserver-*-open.html")):
                    break
            (record,) = private.glob("RUNTIME/jpserver-*.json")
            port = json.loads(record.read_text())["port"]
            yield f"http://127.0.0.1:{port}/lab/tree/08_explorer.ipynb?token={token}"
        finally:
            server.terminate()


@contextmanager
def open_explorer(folder):
    """A laptop-sized page with the explorer running in it."""
    with jupyterlab(folder) as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET)
        page = browser.new_page(
            viewport={"width": 1366, "height": 768},
            permissions=["clipboard-read", "clipboard-write"],
        )
        page.set_default_timeout(90_000)
        page.goto(url)
        kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
        page.wait_for_function(f"{kernel}?.status === 'idle'")
        for command in ("application:toggle-left-area", "notebook:run-all-cells"):
            page.evaluate("command => window.jupyterapp.commands.execute(command)", command)
        page.locator(PICTURE).first.wait_for()
        yield page
        browser.close()


def move_slider(page, label, key="ArrowRight"):
    """Move a slider one step. Returns the seconds until the new picture has loaded."""
    page.locator(".widget-slider", has_text=label).locator(".noUi-handle").focus()
    picture = page.locator(PICTURE).first.element_handle()
    before, start = picture.get_attribute("src"), time.perf_counter()
    page.keyboard.press(key)
    loaded = "([i, old]) => i.src !== old && i.complete && i.naturalWidth"
    page.wait_for_function(loaded, arg=[picture, before])
    return time.perf_counter() - start


def time_to_busy(page):
    """Seconds from a move of a slider to the dimmed view, while the slowest study is running."""
    page.get_by_label("Estimator").select_option("conventional, paper's halo")
    for label in ("Signal", "Background", "Resolution"):
        page.locator(".widget-slider", has_text=label).locator(".noUi-handle").press("End")
    page.get_by_text("These are 20 experiments").wait_for()
    page.locator(".dmlib-view .dmlib-old").wait_for(state="detached")
    page.locator(".widget-slider", has_text="Mass").locator(".noUi-handle").focus()
    start = time.perf_counter()
    page.keyboard.press("ArrowRight")
    page.wait_for_function("document.querySelector('.dmlib-view .dmlib-old')")
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as folder, open_explorer(folder) as page:
        times = [move_slider(page, "Mass", key) for key in ["ArrowRight", "ArrowLeft"] * 5]
        middle = statistics.median(times)
        print(f"Slider to picture: median {middle:.2f} s, slowest {max(times):.2f} s.")
        if sys.argv[1:]:
            page.locator(".widget-slider").first.evaluate("e => e.scrollIntoView({block: 'start'})")
            page.wait_for_timeout(1000)
            page.screenshot(path=sys.argv[1])
        print(f"Slider to busy state, at the slowest settings: {time_to_busy(page):.2f} s.")


if __name__ == "__main__":
    main()
