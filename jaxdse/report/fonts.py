"""Users' text in figures, in whatever script: an installed font that has it, or else a number."""

import contextlib
import functools
import itertools
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter

from jaxdse._errors import notify


def can_draw(text: str) -> bool:
    """Whether the installed fonts have every character of `text`."""
    _, lacking = _fallbacks(_lacking(text, FontProperties().get_family()))
    return not lacking


def make_legible(figure: Figure) -> None:
    """Give each text the fonts that it needs, and number the words that no font can draw."""
    numbers: dict[str, str] = {}
    for axis in figure.findobj(Axis):
        # Ticks get their text anew whenever they are drawn, so their formatter must be mended.
        shown = {label.get_text(): _mend(label, numbers) for label in axis.get_majorticklabels()}
        if any(old != new for old, new in shown.items()):
            _replace_ticks(axis, shown)
    for text in figure.findobj(Text):
        _mend(text, numbers)
    if numbers:
        key = ", ".join(f"{number} for {word!r}" for word, number in numbers.items())
        notify(f"No installed font can draw some names, so the figure shows {key}.")


def _replace_ticks(axis: Axis, shown: dict[str, str]) -> None:
    formatter = axis.get_major_formatter()

    def label(value: float, position: int) -> str:
        text = formatter(value, position)
        return shown.get(text, text)

    axis.set_major_formatter(FuncFormatter(label))


def _mend(text: Text, numbers: dict[str, str]) -> str:
    """Mend one text, and return what it then says. `numbers` holds the words replaced so far."""
    content, own = text.get_text(), list(text.get_fontfamily())
    if needed := _lacking(content, own):
        families, lacking = _fallbacks(needed)
        content = "".join(" " if c in lacking and c.isspace() else c for c in content)
        pieces = []
        for is_lacking, run in itertools.groupby(content, lacking.__contains__):
            word = "".join(run)
            pieces.append(numbers.setdefault(word, f"#{len(numbers) + 1}") if is_lacking else word)
        text.set(text="".join(pieces), fontfamily=own + families)
    return text.get_text()


def _lacking(text: str, families: list[str]) -> set[str]:
    characters = {character for character in text if not " " <= character <= "~"} - {"\n"}
    for family in families if characters else []:
        characters -= _characters(font_manager.findfont(FontProperties(family=[family])))
    return characters


def _fallbacks(characters: set[str]) -> tuple[list[str], set[str]]:
    """Families that have these characters, and the characters that none has."""
    families = []
    for family in _installed() if characters else []:
        if (left := _lacking("".join(characters), [family])) != characters:
            families.append(family)
        if not (characters := left):
            break
    return families, characters


def _installed() -> Iterator[str]:
    """The families with an upright face of ordinary weight, those without serifs first."""
    _add_new_fonts()
    faces = font_manager.fontManager.ttflist
    weights = font_manager.weight_dict
    names = {
        face.name
        for face in faces
        if face.style == "normal" and int(weights.get(str(face.weight), face.weight)) in (400, 500)
    }
    # The last resort draws a box for any character, and TeX's fonts use codes of their own.
    names = {name for name in names if not name.startswith(("Last Resort", "LastResort", "cm"))}
    yield from sorted(names, key=lambda name: ("Sans" not in name, name))


@functools.cache
def _add_new_fonts() -> None:
    """Matplotlib lists the fonts once, and misses those that were installed later."""
    known = {face.fname for face in font_manager.fontManager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # bitmap or damaged fonts
            font_manager.fontManager.addfont(path)


@functools.lru_cache(maxsize=16)
def _characters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()
