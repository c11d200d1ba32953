"""A page for each notebook in notebooks/, with the outputs that it was saved with.

Links are written for the repository, where notebooks/ stands beside docs/. On the site it is a
folder of the manual, so the links each way are rewritten.
"""

import base64
import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

FOLDER = Path(__file__).parents[2] / "notebooks"


def printed(text: str) -> str:
    plain = re.sub(r"\x1b\[[\d;]*m", "", text).rstrip()
    return f"```{{ .text .output .no-copy }}\n{plain}\n```"


def shown(output: dict, stem: str, images: dict[str, bytes]) -> str:
    """An output as Markdown. A figure joins `images`."""
    data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
    if "image/png" in data:
        name = f"{stem}_{len(images) + 1}.png"
        images[name] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({name})"
    if "text/html" in data:  # The theme styles only a table that has no attributes.
        bare = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.S)
        return '<div class="output">' + re.sub(r"<(table|tr) [^>]*>", r"<\1>", bare) + "</div>"
    return printed(data.get("text/plain") or "".join(output["text"]))


def converted(path: Path) -> tuple[str, dict[str, bytes]]:
    blocks, images = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            source = source.replace("](../docs/", "](../")
            blocks.append(re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", source))
        else:
            blocks.append(f"````python\n{source}\n````")
            blocks += [shown(output, path.stem, images) for output in cell["outputs"]]
    blocks.append(f"To run this page, open [notebooks/{path.name}]({path.name}) in Jupyter.")
    return "\n\n".join(blocks), images


def on_files(files, config):
    for path in sorted(FOLDER.glob("*.ipynb")):
        page, images = converted(path)
        contents = {f"{path.stem}.md": page, path.name: path.read_bytes(), **images}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_markdown(markdown, page, config, files):
    folder = posixpath.relpath("notebooks", posixpath.dirname(page.file.src_uri) or ".")
    return re.sub(r"\]\((?:\.\./)+notebooks/(\w+)\.ipynb", rf"]({folder}/\1.md", markdown)
