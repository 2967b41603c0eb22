"""Where a table may come from: a local path, standard input or an open file."""

import gzip
import io
import sys
from pathlib import Path

import pytest

from jaxipw import InputError
from jaxipw.files import _source, read_table

TEXT = "a,b\n1,é\n"
TABLE = {"a": [1], "b": ["é"]}


@pytest.mark.parametrize("settings", [{"mode": "rb"}, {"encoding": "utf-8"}])
def test_an_open_file_is_read_and_left_open(settings, tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(TEXT.encode("utf-8-sig"))
    with path.open(**settings) as file:
        assert read_table(file).to_dict("list") == TABLE
        assert not file.closed


@pytest.mark.parametrize("name", ["table.csv", "~$table.csv", "table.csv.gz", "s3::table"])
def test_the_name_does_not_decide_how_a_file_is_read(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name).write_bytes(TEXT.encode())
    assert read_table(name).to_dict("list") == TABLE


def test_a_url_is_refused_even_if_it_names_a_local_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(TEXT.encode())
    with pytest.raises(InputError, match="only local files"):
        read_table(path.as_uri())


def test_what_is_not_a_file_is_named(tmp_path):
    closed = io.BytesIO()
    closed.close()
    for source, message in [
        (tmp_path, "it is a folder"),
        (tmp_path / "absent.csv", "absent.csv.*no such file"),
        (f"{tmp_path}/a\0b", "null"),
        (3, "expected a path or an open file, not int"),
        (closed, "closed file"),
        (io.TextIOWrapper(io.BytesIO(b"\xff"), "utf-8"), "binary mode"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(source)


def test_an_encoding_for_decoded_text_is_refused():
    with pytest.raises(InputError, match="open as text"):
        read_table(io.StringIO(TEXT), encoding="cp1252")


def test_a_terminal_is_not_waited_for(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", terminal)
    with pytest.raises(InputError, match="standard input: nothing is piped in"):
        read_table("-")


def test_unpacking_is_bounded_in_size_and_depth(monkeypatch):
    monkeypatch.setattr(_source, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than 1,000 bytes"):
        read_table(io.BytesIO(gzip.compress(TEXT.encode() * 1000)))
    data = TEXT.encode()
    for _ in range(5):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="archives within archives"):
        read_table(io.BytesIO(data))
