"""jaxdse validate"""

from pathlib import Path

from jaxdse.cli import _generator as options
from jaxdse.cli import _plant
from jaxdse.cli._console import Out, output_folder, show_table
from jaxdse.cli._dynamics import Convention


def command(
    records: _plant.Records,
    machine: _plant.Machine,
    generator: options.Generator = None,
    transformer: _plant.Transformer = None,
    columns: options.Columns = None,
    mva: options.Mva = None,
    kv: _plant.Kv = None,
    frequency: options.Frequency = None,
    convention: Convention = "psse",
    out: Out = Path("jaxdse-validate"),
) -> None:
    """Check a plant's model against its recorded events, and write a report."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.plant.validation import validate
    from jaxdse.report.plant import candidates_table, rivals_line, save_validation_report

    given = _plant.PlantOptions(machine, generator, transformer, mva, kv, frequency, convention)
    plant = given.load()
    with output_folder(out) as folder:
        validation = validate(records, plant, columns=columns)
        _plant.show_records(validation.records, validation.cautions)
        show_table(validation.table(), plant.description)
        print(f"\n{validation.verdict}")
        if validation.candidates:
            show_table(candidates_table(validation))
            print(f"\n{rivals_line(validation)}")
        print(f"Determined, if the others are right: {', '.join(validation.determined) or 'none'}.")
        validation.save(folder / "validation.json")
        inputs = [machine, *records], given.lines(columns)
        save_validation_report(validation, *inputs, folder / "validation.html")
