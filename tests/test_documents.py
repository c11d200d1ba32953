"""The code in the manual, the notebooks and the experiments all run, from an empty folder."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RESULTS = sorted(ROOT.glob("docs/results/*.md"))
RESULTS += [ROOT / "docs/speed.md", ROOT / "docs/verification.md"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
SCRIPTS = sorted(set(ROOT.glob("experiments/*.py")) - {ROOT / "experiments/common.py"})
# Runs a page's blocks in order: Python in one namespace, and each command that calls jaxdse.
READER = r"""
import re, shlex, sys
from pathlib import Path
from jaxdse.cli import main

names = {"__name__": "__main__"}
page = Path(sys.argv[1]).read_text()
for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
    if language == "python" and (file := re.match(r"# (\w+\.py)\n", code)):
        Path(file[1]).write_text(code)
    elif language == "python":
        exec(compile(code, sys.argv[1], "exec"), names)
    elif language == "bash":
        for line in re.findall(r"^jaxdse (.*)", code.replace("\\\n", " "), re.M):
            try:
                main(shlex.split(line, comments=True))
            except SystemExit as stop:
                assert not stop.code, line
"""


def name(path):
    return str(path.relative_to(ROOT))


def python(folder, *arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr[-4000:]


def links(page):
    text = page.read_text()
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n".join("".join(cell["source"]) for cell in cells)
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.S)
    return re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose)


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", RESULTS, ids=name)
def test_results_lead_with_a_figure_or_a_table_and_have_one_number_to_a_cell(page):
    text = page.read_text()
    assert text.split("\n\n")[1].startswith(("![", "|"))
    rows = re.findall(r"^\|.*", text, re.M)
    assert not [row for row in rows if re.search(r"\d ?(/|±|→|, |\(|\[) ?[-+]?\d", row)]


def test_each_full_table_is_linked_from_a_results_page():
    linked = {page.parent / target for page in RESULTS for target, _ in links(page)}
    tables = set(ROOT.glob("docs/results/*/*.csv"))
    assert tables and not tables - linked


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search(r"^```python|^jaxdse \w", p.read_text(), re.M)], ids=name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    python(tmp_path, "-c", READER, page)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_was_saved_with_figures_and_runs(path, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    assert "image/png" in path.read_text()
    options = {"timeout": 1500, "resources": {"metadata": {"path": str(tmp_path)}}}
    nbclient.NotebookClient(nbformat.read(path, 4), **options).execute()


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_an_experiment_runs_in_its_quick_mode(script, tmp_path, request):
    options = ["--data", request.getfixturevalue("data")] if "--data" in script.read_text() else []
    python(tmp_path, script, "--quick", "--out", "out", *options)
    assert list((tmp_path / "out").glob("*.csv"))
