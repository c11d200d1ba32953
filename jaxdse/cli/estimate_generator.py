"""jaxdse estimate generator"""

from pathlib import Path

from jaxdse.cli import _generator as options
from jaxdse.cli._console import Out, Smooth, output_folder, show_table
from jaxdse.cli._dynamics import Convention


def command(
    record: options.Record,
    machine: options.Machine,
    smooth: Smooth = False,
    columns: options.Columns = None,
    generator: options.Generator = None,
    mva: options.Mva = None,
    kv: options.Kv = None,
    frequency: options.Frequency = None,
    convention: Convention = "psse",
    out: Out = Path("jaxdse-estimate"),
) -> None:
    """Rotor angle, speed, torque and field voltage from a generator's PMU record."""
    from jaxdse import configure

    configure()
    from jaxdse.estimate.generator.states import estimate_generator
    from jaxdse.report.generator import noise_line, summary, write_generator_estimate

    unit = options.machine_from(machine, generator, convention, mva=mva, kv=kv, frequency=frequency)
    with output_folder(out) as folder:
        estimate = estimate_generator(record, unit, smooth=smooth, columns=columns)
        print(*estimate.account, noise_line(estimate.noise), sep="\n")
        show_table(summary(estimate), "Smoothed estimates" if smooth else "Filtered estimates")
        write_generator_estimate(estimate, folder)
