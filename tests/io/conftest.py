import pytest


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    """Save text or bytes in a scratch folder, and return the path."""
    folder = tmp_path_factory.mktemp("records")

    def save(content, name="record.csv", encoding="utf-8"):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
