import pytest

from flower_ota.errors import InputError
from flower_ota.text import read_text

TEXT = "# ε für Gerät\nepsilon = 5\n"
UNMARKED = ["utf-8", "utf-16-le", "utf-16-be"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", e) for e in UNMARKED] + [("\ufeff", e) for e in [*UNMARKED, "utf-32-le", "utf-32-be"]],
)
def test_encodings_and_line_ends_give_the_same_text(tmp_path, mark, encoding, newline):
    path = tmp_path / "a.toml"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path) == TEXT


def test_an_empty_file_is_empty_text(tmp_path):
    (tmp_path / "a").touch()
    assert read_text(tmp_path / "a") == ""


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("a = 1\r# Gerät".encode("cp1252"), "line 2: byte 0xe4"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (TEXT.encode("utf-32-le"), "UTF-8"),
        (bytes(64), "binary"),
    ],
)
def test_undecodable_bytes_are_refused(tmp_path, data, cause):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"a.toml.*{cause}"):
        read_text(tmp_path / "a.toml")


def test_paths_that_are_not_files_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for name, cause in [("absent", "does not exist"), ("", "folder"), ("file/a", "cannot be read")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)
