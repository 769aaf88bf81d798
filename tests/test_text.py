import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_nlpca._text import MAX_NESTING, choose, read_json, read_text, write_atomically


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_editor_gives_the_same_text(tmp_path, encoding):
    path = tmp_path / "a.txt"
    path.write_bytes("gain\r\n2 µm\r\n".encode(encoding))
    assert read_text(path) == "gain\n2 µm\n"


def test_what_is_not_a_small_text_file_is_refused(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(b"\x89PNG" * 10)
    with pytest.raises(ValueError, match=r"a\.png is not UTF-8"):
        read_text(path)
    with pytest.raises(ValueError, match="40 bytes, over the limit of 39"):
        read_text(path, max_bytes=39)
    with pytest.raises(ValueError, match="folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not valid JSON"),
        ('{"a": 1\n"b": 2}', "line 2"),
        ('{"a": 1, "a": 2}', "'a' appears twice"),
        ("[" * (MAX_NESTING + 1) + "]" * (MAX_NESTING + 1), "nested"),
        ("[" * 100_000, "nested"),
        ("[" + "0," * 3_000_000 + "0]", "values"),
    ],
    ids=["empty", "comma", "repeat", "deep", "very deep", "long"],
)
def test_bad_json_names_the_file_and_the_cause(tmp_path, text, cause):
    path = tmp_path / "bad.json"
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        read_json(path)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(
    content=st.recursive(
        st.none() | st.integers() | st.floats(allow_nan=False) | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
        max_leaves=8,
    )
)
def test_json_comes_back_as_written(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.json"
    write_atomically(path, json.dumps(content, ensure_ascii=False))
    assert read_json(path) == content


def test_a_failed_write_names_the_target_and_leaves_nothing(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError, match="taken"):
        write_atomically(tmp_path / "taken", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_choose_ignores_case_and_suggests():
    options = ["acva", "lpg-pca"]
    assert choose(" LPG_PCA", options, "method") == "lpg-pca"
    with pytest.raises(ValueError, match=r"method 'avca'\. Did you mean 'acva'"):
        choose("avca", options, "method")
    with pytest.raises(ValueError, match=r"'zzz'\. Choose from 'acva', 'lpg-pca'"):
        choose("zzz", options, "method")
    with pytest.raises(TypeError, match="got 3"):
        choose(3, options, "method")


def test_a_write_goes_through_a_link(tmp_path):
    (tmp_path / "camera.json").write_text("old")
    (tmp_path / "link.json").symlink_to("camera.json")
    write_atomically(tmp_path / "link.json", "new")
    assert (tmp_path / "link.json").is_symlink()
    assert (tmp_path / "camera.json").read_text() == "new"
