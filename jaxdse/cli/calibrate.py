"""jaxdse calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse._errors import InputError
from jaxdse.cli import _generator as options
from jaxdse.cli._console import Out, output_folder, show_table
from jaxdse.cli._dynamics import Convention


def command(
    record: options.Record,
    machine: options.Machine,
    free: Annotated[str, typer.Option(metavar="A,B", help="The parameters to fit.")] = "H,Xd1,Xq",
    columns: options.Columns = None,
    generator: options.Generator = None,
    mva: options.Mva = None,
    kv: options.Kv = None,
    frequency: options.Frequency = None,
    convention: Convention = "psse",
    out: Out = Path("jaxdse-calibrate"),
) -> None:
    """Fit a machine's parameters to its PMU record of a disturbance."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.generator.calibration import calibrate
    from jaxdse.report.calibration import correlation_table, write_calibration
    from jaxdse.report.generator import noise_line

    if (out / "machine.toml").resolve() == machine.resolve():
        raise InputError(f"{machine} would be overwritten. Give another folder as --out.")
    unit = options.machine_from(machine, generator, convention, mva=mva, kv=kv, frequency=frequency)
    with output_folder(out) as folder:
        calibration = calibrate(record, unit, free, columns=columns)
        assert calibration.before is not None
        print(*calibration.before.account, noise_line(calibration.noise), sep="\n")
        show_table(calibration.table(), "Parameters (one that is not determined keeps its value)")
        if len(calibration.parameters) > 1:
            show_table(correlation_table(calibration), "Correlations")
        write_calibration(calibration, folder)
