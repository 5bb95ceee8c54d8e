import pytest

from pp_tnep.converters import read_matpower


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        path = tmp_path / "sample.m"
        path.write_bytes(text.encode(encoding))
        return read_matpower(path)

    return read_text
