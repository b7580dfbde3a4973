"""Fixtures that put a log in a file and read it."""

import pytest

from qjax import InputError, read_log
from tests.logs.samples import desk


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    return lambda content, model=None, **options: read_log(
        write(content), model or desk(), **options
    )


@pytest.fixture
def refusal(read):
    """The message with which a log is refused, which must start with the file's name."""

    def refusal(content, model=None, **options):
        with pytest.raises(InputError) as caught:
            read(content, model, **options)
        assert "log.csv: " in str(caught.value)
        return str(caught.value)

    return refusal
