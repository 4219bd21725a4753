"""Text is decoded in any common form, and outputs appear whole or not at all."""

import os

import pytest

from spice_pyomo.errors import InputError
from spice_pyomo.support import text as _text
from spice_pyomo.support.files import atomic_write, check_writable, prepare_directory
from spice_pyomo.support.text import read_text

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links and pipes")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    text = "Süd – 5 €\n\nx\n"
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a", "file") == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04abc", "workbook"),
        (b"ab\0\0\0\0cd", "binary"),
        ("abc".encode("utf-16")[:-1], "damaged at byte"),
        (b"x" * 101, "over the limit"),
    ],
)
def test_what_is_not_text(tmp_path, monkeypatch, data, message):
    monkeypatch.setattr(_text, "MAX_FILE_BYTES", 100)
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", "file")


def test_a_stray_byte_leaves_the_rest_alone(tmp_path):
    (tmp_path / "a").write_bytes("Süd ".encode() + "Süd".encode("cp1252"))
    assert read_text(tmp_path / "a", "file") == "Süd Süd"


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(InputError, match=r"The study file .*absent does not exist"):
        read_text(tmp_path / "absent", "study file")
    with pytest.raises(InputError, match="is a directory"):
        read_text(tmp_path, "study file")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="No space"), atomic_write(path):
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


@posix_only
def test_modes_and_links_are_those_of_an_ordinary_write(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / "a", tmp_path / "link"
    plain.touch()
    with atomic_write(path) as stream:
        stream.close()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as stream:
        stream.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o640)


@posix_only
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(tmp_path / "pipe") as stream:
        stream.write(b"new")
    assert os.read(reader, 9) == b"new"
    os.close(reader)


def test_destinations_are_checked_without_a_trace(tmp_path):
    folder = prepare_directory(tmp_path / "a" / "b")
    check_writable(folder / "out")
    assert list(folder.iterdir()) == []
    (folder / "file").touch()
    for check, path, message in [
        (check_writable, folder, "is a directory"),
        (check_writable, folder / "absent" / "out", "no directory"),
        (check_writable, folder / ("x" * 300), "Cannot write"),
        (prepare_directory, folder / "file", "is a file"),
        (prepare_directory, folder / "file" / "below", "Cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            check(path)
