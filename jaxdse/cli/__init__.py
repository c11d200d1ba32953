"""The command line, with a file for each command. Start with `compare`.

A command imports JAX inside its function, so that help comes at once.
"""

import atexit
import gc
import sys
import warnings

import typer

from jaxdse._errors import InputError, Notice
from jaxdse.cli import (
    calibrate,
    compare,
    demo,
    estimate_generator,
    estimate_network,
    estimate_system,
    estimate_waveform,
    listing,
    place,
    simulate,
    sweep,
    tune,
    validate,
)
from jaxdse.cli._console import show_warning

app = typer.Typer(
    help="Dynamic state estimation of power systems.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name, module in {
    "demo": demo,
    "list": listing,
    "compare": compare,
    "tune": tune,
    "sweep": sweep,
    "simulate": simulate,
    "validate": validate,
    "calibrate": calibrate,
    "place": place,
}.items():
    app.command(name)(module.command)

estimate = typer.Typer(help="Estimate states from your own record.", no_args_is_help=True)
estimate.command("generator")(estimate_generator.command)
estimate.command("waveform")(estimate_waveform.command)
estimate.command("network")(estimate_network.command)
estimate.command("system")(estimate_system.command)
app.add_typer(estimate, name="estimate")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        # Importing and tracing make millions of objects that stay, and each collection scans them.
        gc.set_threshold(5_000_000)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("default", Notice)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="jaxdse")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
