import random

import pytest

from flower_ota.errors import InputError
from flower_ota.settings.text import read_text

TEXT = "# ε für Gerät\nepsilon = 5\n"
UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", UNICODE)
def test_encodings_and_line_ends_give_the_same_text(tmp_path, mark, encoding, newline):
    path = tmp_path / "a.toml"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path) == TEXT


def test_an_empty_file_is_empty_text(tmp_path):
    (tmp_path / "a").touch()
    assert read_text(tmp_path / "a") == ""


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Gerät 1;Gerät 2", "cp1252"),
        ("|h1|²;a (µW)", "cp1252"),
        ("Мощность 1;Мощность 2", "cp1251"),
        ("功率1;功率2", "gbk"),
    ],
)
def test_a_code_page_is_guessed_only_on_request(tmp_path, text, encoding):
    text += "\n0,512;1,25\n"
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a.csv", guess=True) == text
    with pytest.raises(InputError, match=r"a\.csv.*Save it as UTF-8"):
        read_text(tmp_path / "a.csv")


def test_no_guess_changes_a_digit_or_a_separator(tmp_path):
    rng = random.Random(0)
    for _ in range(100):
        names = [bytes(rng.choices(range(128, 256), k=rng.randint(1, 8))) for _ in range(3)]
        (tmp_path / "a").write_bytes(b"%b1;%b,2\t%b\n-3.5\n" % tuple(names))
        text = read_text(tmp_path / "a", guess=True)
        assert text.encode("ascii", "ignore") == b"1;,2\t\n-3.5\n"


@pytest.mark.parametrize("data", [TEXT.encode("utf-16")[:-1], bytes(64), bytes(range(1, 256))])
def test_binary_and_truncated_files_are_refused(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match="binary"):
        read_text(tmp_path / "a", guess=True)


def test_paths_that_are_not_files_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for name, cause in [("absent", "does not exist"), ("", "folder"), ("file/a", "cannot be read")]:
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)
