"""The reference page of the commands, from the definitions that `--help` prints."""

import html
import inspect
from collections.abc import Iterator

import typer
from mkdocs.structure.files import File

from jaxdse.cli import app

OPENING = """# Commands

Each command also prints its options with `--help`. Bad input ends it with status 2 and one message.
[Your own data](../how-to/data.md) says which command takes which file, and what it writes."""


def row(parameter, context: typer.Context) -> str:
    written, _ = parameter.get_help_record(context)
    if parameter.required:
        default = "required"
    elif parameter.default in (None, "") or parameter.default is False:
        default = ""
    else:
        default = f"`{parameter.default}`"
    meaning = html.escape(parameter.help or "", quote=False).replace("|", r"\|")
    return f"| `{written}` | {meaning} | {default} |"


def sections(name: str, command) -> Iterator[str]:
    if inner := getattr(command, "commands", None):
        for word, each in inner.items():
            yield from sections(f"{name} {word}", each)
        return
    context = typer.Context(command)
    yield f"## {name}"
    yield f"```text\n{' '.join([name, *command.collect_usage_pieces(context)])}\n```"
    yield inspect.cleandoc(command.help)
    if rows := [row(parameter, context) for parameter in command.params]:
        yield "\n".join(["| Option | Meaning | Default |", "|---|---|---|", *rows])


def on_files(files, config):
    content = "\n\n".join([OPENING, *sections("jaxdse", typer.main.get_command(app))])
    files.append(File.generated(config, "reference/commands.md", content=content))
