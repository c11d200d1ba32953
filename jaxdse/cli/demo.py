"""jaxdse demo"""

from pathlib import Path

from jaxdse.cli._console import Out, output_folder
from jaxdse.cli.compare import show_comparison
from jaxdse.cli.tune import show_fit


def command(out: Out = Path("jaxdse-demo")) -> None:
    """Compare filters on the 9-bus system with fading sensors, then learn how they fade."""
    import jaxdse
    from jaxdse.report.demo import overview_figure
    from jaxdse.report.drawing import in_background
    from jaxdse.report.files import write_comparison, write_fit

    jaxdse.configure()
    with output_folder(out) as folder, in_background() as save:
        print("A fault on the 9-bus system. Each reading is scaled by a random factor from 0 to 1.")
        comparison = jaxdse.studies.compare("fading", system="wscc9", seeds=200)
        show_comparison(comparison)
        write_comparison(comparison, folder, save)

        print("\nThe factors have the mean 0.5 and the variance 0.083. Now the filter is told 0.9")
        print("and 0.03, and learns both from the readings alone.")
        wrong = {"fading_mean": 0.9, "fading_variance": 0.03}
        fit = jaxdse.studies.tune("fading", "ftekf-repaired", settings=wrong, seeds=4, steps=50)
        show_fit(fit)
        write_fit(fit, folder, save)
        save(overview_figure(comparison, fit), folder / "overview")
    print(f"\nOpen {out / 'overview.png'} first.")
