"""A reference page for each public package, with every name that the package exports.

docs/api.md gives the order and the headings. The pinned surface says which members are public.
"""

import importlib
import inspect
import json
import logging
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PINNED = ROOT / "tests/samples/public_surface.txt"
SECTION = re.compile(r"^## `(jaxdse[.\w]*)`\n(.*?)(?=^## |\Z)", re.S | re.M)
NAME = re.compile(r"`(\w+)`")

log = logging.getLogger("mkdocs.hooks.reference")


def page_of(package: str) -> str:
    return f"reference/{package.rpartition('.')[2]}.md"


def exports(package: str) -> dict[str, object]:
    module = importlib.import_module(package)
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def groups(section: str, names: list[str]) -> dict[str, list[str]]:
    """The names under the first cell of the table row that first mentions each."""
    left, grouped = list(names), {}
    for label, cells in re.findall(r"^\| (.*?) \|(.*)", section, re.M):
        found = [name for name in dict.fromkeys(NAME.findall(cells)) if name in left]
        if found:
            grouped[re.sub(r"\[(.*?)\]\(.*?\)", r"\1", label)] = found
            left = [name for name in left if name not in found]
    return grouped | ({"Other names": left} if left else {})


def methods(path: str, kind: type, pinned: list[str], public: list[object]) -> list[str]:
    """The public methods and properties, but for those that a public base class shows."""
    members = [match[1] for line in pinned if (match := re.fullmatch(rf"{path}\.(\w+)", line))]
    bases = [base for base in kind.__mro__[1:] if any(base is value for value in public)]
    return [
        name
        for name in members
        if (name == "__call__" or not name.startswith("_"))
        and (inspect.isroutine(value := getattr(kind, name, None)) or isinstance(value, property))
        and not any(hasattr(base, name) for base in bases)
    ]


def page(package: str, section: str, pinned: list[str], public: list[object]) -> str:
    values = exports(package)
    summary = inspect.getdoc(importlib.import_module(package)).split("\n\n")[0]
    blocks = [f"# {package}", f"{summary} [The overview](../api.md) explains shapes and symbols."]
    for label, names in groups(section, list(values)).items():
        blocks.append(f"## {label}")
        for name in names:
            path, value = f"{package}.{name}", values[name]
            members = methods(path, value, pinned, public) if inspect.isclass(value) else []
            options = {
                "members": members,
                "inherited_members": members,
                "merge_init_into_class": f"`{name}`†" not in section,
            }
            blocks.append(f"::: {path}\n    options: {json.dumps(options)}")
    return "\n\n".join(blocks)


def on_files(files, config):
    sections = dict(SECTION.findall(files.get_file_from_path("api.md").content_string))
    public = [value for package in sections for value in exports(package).values()]
    pinned = PINNED.read_text().splitlines()
    for package, section in sections.items():
        content = page(package, section, pinned, public)
        files.append(File.generated(config, page_of(package), content=content))


def on_page_markdown(markdown, page, config, files):
    """On the site, each name in api.md leads to its entry."""

    def linked(section: re.Match) -> str:
        package, names = section[1], exports(section[1])
        text = NAME.sub(
            lambda name: f"[{name[0]}][{package}.{name[1]}]" if name[1] in names else name[0],
            section[2],
        )
        return f"## [`{package}`]({page_of(package)})\n{text}"

    return SECTION.sub(linked, markdown) if page.file.src_uri == "api.md" else markdown


def on_page_content(html, page, config, files):
    """A strict build fails if a page lacks a public name, or shows a private one."""
    for package, _ in SECTION.findall(files.get_file_from_path("api.md").content_string):
        if page.file.src_uri == page_of(package):
            shown = set(re.findall(r'<h\d id="(jaxdse\.[\w.]+)"', html))
            exported = {f"{package}.{name}" for name in exports(package)}
            for name in sorted(exported - shown):
                log.warning("The reference lacks %s.", name)
            for name in sorted(shown - set(PINNED.read_text().splitlines())):
                log.warning("The reference shows %s, which is not pinned as public.", name)
