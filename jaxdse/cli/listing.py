"""jaxdse list"""

import textwrap

from jaxdse.studies.harness.outline import STUDIES, outline


def command() -> None:
    """Show the studies, with their systems, cases, filters and settings."""
    from jaxdse.grid.systems import SYSTEMS

    for study in STUDIES:
        offer = outline(study)
        print(f"{study}: {offer.summary}")
        _show("systems", [", ".join(offer.systems)] if offer.systems else [])
        _show("filters", [", ".join(offer.filters)])
        _show("optional", [", ".join(offer.optional_filters)] if offer.optional_filters else [])
        _show("cases", [f"{name}: {meaning}" for name, meaning in offer.cases.items()])
        settings = [
            f"{name}{'' if default is None else f'={default}'}: {meaning}"
            for name, (_, default, meaning, _) in offer.settings.items()
        ]
        _show("--set", settings)
        print()
    print("Bundled systems")
    for name, description in SYSTEMS.items():
        _show(name, [description])


def _show(heading: str, entries: list[str]) -> None:
    for entry in entries:
        lines = textwrap.fill(
            entry,
            100,
            initial_indent=f"  {heading:10}",
            subsequent_indent=" " * 14,
            break_on_hyphens=False,
        )
        print(lines)
        heading = ""
