"""jaxdse calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdse._errors import InputError
from jaxdse.cli import _generator as options
from jaxdse.cli import _plant
from jaxdse.cli._console import Out, output_folder, show_table
from jaxdse.cli._dynamics import Convention

_FREE = "The parameters to fit: H,Xd1,Xq, or with --plant the candidates of validate."


def command(
    record: _plant.Records,
    machine: _plant.Machine,
    free: Annotated[str | None, typer.Option(metavar="A,B", help=_FREE)] = None,
    plant: Annotated[
        bool, typer.Option("--plant", help="Fit a whole plant, with its controls.")
    ] = False,
    transformer: _plant.Transformer = None,
    confirm: Annotated[
        list[Path] | None,
        typer.Option(metavar="RECORD", help="Keep this record back, to confirm a plant's fit on."),
    ] = None,
    columns: options.Columns = None,
    generator: options.Generator = None,
    mva: options.Mva = None,
    kv: _plant.Kv = None,
    frequency: options.Frequency = None,
    convention: Convention = "psse",
    out: Out = Path("jaxdse-calibrate"),
) -> None:
    """Fit a machine's parameters to its record of a disturbance, or a plant's to several."""
    from jaxdse import configure

    configure()
    given = _plant.PlantOptions(machine, generator, transformer, mva, kv, frequency, convention)
    if plant:
        _fit_plant(record, given, free, confirm or [], columns, out)
    elif len(record) > 1 or transformer or confirm:
        raise InputError("Several records, --transformer and --confirm need --plant.")
    else:
        _fit_machine(record[0], given, "H,Xd1,Xq" if free is None else free, columns, out)


def _refuse_overwriting(given: Path, written: Path) -> None:
    if written.resolve() == given.resolve():
        raise InputError(f"{given} would be overwritten. Give another folder as --out.")


def _fit_machine(
    record: Path, given: _plant.PlantOptions, free: str, columns: list[str] | None, out: Path
) -> None:
    from jaxdse.estimate.generator.calibration import calibrate
    from jaxdse.report.calibration import correlation_table, write_calibration
    from jaxdse.report.generator import noise_line

    _refuse_overwriting(given.machine, out / "machine.toml")
    ratings = {"mva": given.mva, "kv": given.kv, "frequency": given.frequency}
    unit = options.machine_from(given.machine, given.generator, given.convention, **ratings)
    with output_folder(out) as folder:
        calibration = calibrate(record, unit, free, columns=columns)
        assert calibration.before is not None
        print(*calibration.before.account, noise_line(calibration.noise), sep="\n")
        show_table(calibration.table(), "Parameters (one that is not determined keeps its value)")
        if len(calibration.parameters) > 1:
            show_table(correlation_table(calibration), "Correlations")
        write_calibration(calibration, folder)


def _fit_plant(
    records: list[Path],
    given: _plant.PlantOptions,
    free: str | None,
    confirm: list[Path],
    columns: list[str] | None,
    out: Path,
) -> None:
    from jaxdse.estimate.plant.calibration import calibrate_plant
    from jaxdse.io.cases.plant_file import PlantFile
    from jaxdse.report.calibration import correlation_table
    from jaxdse.report.plant import calibration_verdict, changes_table, save_calibration_report

    plant, source = given.load(), PlantFile(given.machine, given.generator)
    _refuse_overwriting(given.machine, out / source.revised_name)
    # A record may be named in both places, as a wildcard would name it.
    records = [path for path in records if path.resolve() not in map(Path.resolve, confirm)]
    with output_folder(out) as folder:
        calibration = calibrate_plant(records, plant, free, confirm=confirm, columns=columns)
        _plant.show_records(calibration.after, calibration.cautions)
        show_table(changes_table(calibration), plant.description, labels=2)
        if calibration.parameters:
            show_table(calibration.table(), "Parameters")
        if len(calibration.parameters) > 1:
            show_table(correlation_table(calibration), "Correlations")
        print(f"\n{calibration_verdict(calibration)}")
        calibration.save(folder / "calibration.json")
        source.save_revised(plant, calibration.plant, folder / source.revised_name)
        inputs = [given.machine, *records, *confirm], given.lines(columns)
        save_calibration_report(calibration, plant, *inputs, folder / "calibration.html")
