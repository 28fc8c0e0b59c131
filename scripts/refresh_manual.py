"""Run the commands of the manual, and write what they print and draw into it.

    python scripts/refresh_manual.py [--report]

With --report, also take the README's picture of the report, which needs Chromium.
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
sys.path.insert(0, str(ROOT / "tests"))

import manual  # noqa: E402


def refreshed(match):
    lines = [
        line
        for command, _ in manual.steps(match[1])
        for line in [f"$ {command}", *manual.printed(command)]
    ]
    return "\n".join(["```console", *lines, "```"])


def picture_of_the_report():
    from playwright.sync_api import sync_playwright

    manual.printed(
        re.search("^pyhf-gvm report .*", (ROOT / "README.md").read_text("utf-8"), re.M)[0]
    )
    with sync_playwright() as playwright:
        offline = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page = browser.new_page(viewport={"width": 928, "height": 480})
        page.goto(Path("report.html").resolve().as_uri())
        page.screenshot(path="report.png")


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        shutil.copytree(ROOT / "examples", "examples")
        for page in sorted((ROOT / "docs").glob("*.md")):
            page.write_text(manual.CONSOLE.sub(refreshed, page.read_text("utf-8")), "utf-8")
        if "--report" in sys.argv:
            picture_of_the_report()
        for path in Path().glob("*.png"):
            image = Image.open(path).convert("RGB")
            image.thumbnail((960, 640), Image.LANCZOS)
            image.quantize(128).save(FIGURES / path.name, optimize=True)
        os.chdir(ROOT)


if __name__ == "__main__":
    main()
