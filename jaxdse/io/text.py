"""Text files in whatever encoding, and with whatever line ends, they were saved."""

import codecs
import re
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse._files import read_bytes

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1251", "gb18030", "cp932", "cp949", "big5", "cp1250", "cp1253"]
# A few channel names are too little for statistics, but they hold the field's own words.
_FIELD_WORDS = {
    "gb18030": "电压|电流|母线|功率|频率|时间|负荷",
    "big5": "電壓|電流|母線|功率|頻率|時間",
    "cp932": "電圧|電流|母線|電力|周波数|時間|時刻",
    "cp949": "전압|전류|모선|전력|주파수|시간",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 2**16


def read_text(path: str | Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with no byte-order mark and `\\n` line ends."""
    return decode(read_bytes(path, limit), path)


def decode(content: bytes, path: str | Path) -> str:
    """`content` as text. `path` is for messages."""
    encoding = detect_encoding(content, path)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: byte {error.start + 1} is not valid {encoding}. Save the file as UTF-8."
        ) from error
    # Old DOS programs end a file with Ctrl-Z, and some recorders pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def detect_encoding(content: bytes, path: str | Path) -> str:
    """The encoding of a text file, from all of its bytes or from its first ones."""
    encoding = _marked(content) or _wide(content[:_SAMPLE]) or _narrow(content)
    start = content[:_SAMPLE].decode(encoding, errors="replace").rstrip("\x1a\x00")
    if "\x00" in start or len(_CONTROL.findall(start)) > 1 + len(start) // 100:
        raise InputError(f"{path}: not a text file.")
    return encoding


def exact_encoding(content: bytes, path: str | Path) -> str:
    """One in which decoding and encoding give the same bytes. A byte-order mark is a character."""
    encoding = detect_encoding(content, path)
    if encoding in ("utf-16", "utf-32"):
        return encoding + ("-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be")
    return encoding.removesuffix("-sig")


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _wide(content: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, told by where the zero bytes of digits and letters fall."""
    content = content.rstrip(b"\x00") + b"\x00"
    zeros = tuple(2 * content[k::4].count(0) > len(content) // 4 for k in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(zeros)


def _narrow(content: bytes) -> str:
    if content.isascii():
        return "utf-8"
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(content)
        if not text.isascii() or len(content) - len(text) > 1:
            return "utf-8"
    except UnicodeDecodeError:
        pass
    lines = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    # Western text has its accents and signs (°, µ) one or two at a time, too few for statistics.
    if re.search(rb"[\x80-\xff]{3}", lines):
        for page, words in _FIELD_WORDS.items():
            text = lines.decode(page, errors="replace")
            if re.search(words, text) and "\ufffd" not in text[:-1]:
                return page
        import charset_normalizer

        if best := charset_normalizer.from_bytes(lines, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
