from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def samples():
    return Path(__file__).parents[2] / "samples"


@pytest.fixture
def edited(samples, tmp_path):
    """A copy of a sample, with each old text replaced by the new one that follows it."""

    def edit(name, *changes):
        text = (samples / name).read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / f"edited_{Path(name).suffix[1:]}{Path(name).suffix}"
        path.write_text(text, encoding="utf-8")
        return path

    return edit
