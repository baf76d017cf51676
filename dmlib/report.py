"""A report to hand to a colleague: notebook 06 as one HTML page, with its figures and the JSON."""

import html
from pathlib import Path
from typing import Any

from nbconvert.filters import markdown2html

from dmlib.analysis.run import Analysis
from dmlib.files import staged
from dmlib.text import safe_html
from dmlib.version import __version__
from dmlib.workbook import bundled, execute

_OPTIONAL_FIGURES = ("your_data_plane", "your_data_mass_test", "your_data_halo")
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dmlib report: {title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse }} img {{ max-width: 100% }} .anchor-link {{ display: none }}
td, th {{ border-bottom: 1px solid #ddd; padding: 0.2em 1.2em 0.2em 0; vertical-align: top }}
</style></head><body>
<h1>Analysis of {title}</h1>
{body}
<hr><p>Made by dmlib {version}. The paper's method is that of C.-L. Shan, arXiv:1103.0481.</p>
</body></html>
"""


def write_report(analysis_file: Path, analysis: Analysis, folder: Path) -> Path:
    """Write report.html, results.json and figures/ into `folder`. Returns the page's path."""
    with staged(folder) as scratch:
        notebook = bundled("notebooks") / "06_your_data.ipynb"
        (executed,) = execute(
            [notebook], {"analysis_file": str(analysis_file.resolve())}, scratch / "figures"
        )
        cells = [
            cell for cell in executed.cells if "not-in-report" not in cell.metadata.get("tags", [])
        ]
        page = _PAGE.format(
            title=html.escape(analysis_file.name),
            body="\n".join(map(_cell_html, cells)),
            version=__version__,
        )
        (scratch / "report.html").write_text(page, encoding="utf-8")
        (scratch / "results.json").write_text(analysis.to_json() + "\n", encoding="utf-8")
        drawn = {path.stem for path in (scratch / "figures").iterdir()}
    # A figure from an earlier report, of other events, must not pass for one of this report.
    for stem in set(_OPTIONAL_FIGURES) - drawn:
        for suffix in ("png", "pdf", "csv"):
            (folder / "figures" / f"{stem}.{suffix}").unlink(missing_ok=True)
    return folder / "report.html"


def _cell_html(cell: Any) -> str:
    """nbconvert's own pages load scripts from the web, so the few kinds of output are set here."""
    if cell.cell_type == "markdown":
        return str(markdown2html(cell.source))
    parts = []
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if "image/png" in data:
            alt = html.escape(output.metadata.get("image/png", {}).get("alt", "figure"))
            parts.append(
                f'<p><img alt="{alt}" src="data:image/png;base64,{data["image/png"].strip()}"></p>'
            )
        elif "text/html" in data:
            parts.append(data["text/html"])
        elif output.get("name") == "stdout":
            parts.append(f"<p>{safe_html(output.text)}</p>")
    return "\n".join(parts)
