from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dp3_clustercal.errors import SettingsError
from dp3_clustercal.formats.parset import read_parset
from dp3_clustercal.formats.values import parse_bool, parse_float, parse_int, parse_list

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def parse_parset(text, name):
    """As from a file of that name."""
    with TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(text.encode())
        return read_parset(Path(folder, name))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("k = a # it's", "a"),
        ("k=a#c\r\n", "a"),
        ("k = 1\nk = 2", "2"),
        ("k = 'a b'", "a b"),
        ('k = "a # c=d"', "a # c=d"),
        ("k = a \\\n\n# c\n  b", "a b"),
        ("k = 'a'\n 'b'", "ab"),
        ('k = [a,\n "b,c"]', '[a,"b,c"]'),
        ("k =", ""),
    ],
)
def test_values_are_read_by_dp3s_rules(text, value):
    assert parse_parset(text, "x") == {"k": value}


@pytest.mark.parametrize(
    "line", ["k = a=b", "k = 'a", "= a", "words", "k=" + "x" * 2_000_000], ids=len
)
def test_a_broken_line_is_named(line):
    with pytest.raises(SettingsError, match=r"/x:2: "):
        parse_parset(f"# first\n{line}", "x")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_encodings_and_overrides(tmp_path, encoding):
    (tmp_path / "p").write_bytes("a = café\r\nb\t= 1\r\n".encode(encoding))
    assert read_parset(tmp_path / "p", ["b=x=y#z"]) == {"a": "café", "b": "x=y#z"}


def test_missing_file_and_stray_word(tmp_path):
    with pytest.raises(SettingsError, match="No such file"):
        read_parset(tmp_path / "p")
    with pytest.raises(SettingsError, match="key=value"):
        read_parset(None, ["word"])


def test_scalars_and_lists():
    assert [parse_int(text) for text in ("0x10", "010", "")] == [16, 10, 0]
    assert [parse_bool(text) for text in ("Yes", "nonsense")] == [True, False]
    assert parse_list('[a, "b,c", [d,e], p{1,2},]') == ["a", "b,c", "[d,e]", "p{1,2}", ""]
    for parse, text in (parse_list, "[" * 9999), (parse_int, "1e3"), (parse_float, "1_0"):
        with pytest.raises(ValueError):
            parse(text)


@seeded
@given(st.dictionaries(st.text("ab.1", min_size=1), st.text("a =#,[]'\\é")))
def test_quoted_values_come_back(keys):
    text = "".join(f'{key} = "{value}" # note\n' for key, value in keys.items())
    assert parse_parset(text, "x") == keys


@seeded
@given(st.text("ab=#'\"[],\\ \n\r\t"))
def test_any_text_is_read_or_refused_with_its_line(text):
    try:
        assert all(parse_parset(text, "x"))
    except SettingsError as error:
        assert str(error).split(":")[1].isdigit()
