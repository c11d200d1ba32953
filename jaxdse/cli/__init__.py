"""The command line. A command imports JAX inside its function, so that help comes at once."""

import importlib
import pkgutil
import sys
import warnings

import typer

from jaxdse._errors import InputError, Notice
from jaxdse.cli._console import show_warning

app = typer.Typer(
    help="Dynamic state estimation of power systems.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
estimate = typer.Typer(help="Estimate states from your own record.", no_args_is_help=True)
app.add_typer(estimate, name="estimate")
for module in pkgutil.iter_modules(__path__):
    if not module.name.startswith("_"):
        group = estimate if module.name.startswith("estimate_") else app
        group.command(module.name.removeprefix("estimate_").replace("listing", "list"))(
            importlib.import_module(f"{__name__}.{module.name}").command
        )


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", Notice)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="jaxdse")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
