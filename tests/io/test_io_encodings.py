"""Files in code pages, which can only be guessed."""

import warnings

import pytest
from io_samples import MPS, assert_same, load
from numpy.testing import assert_array_equal

from gordax.io import FormatError, FormatWarning

NAMES = [
    ("cp932", "予算表"),
    ("cp932", "ソース"),
    ("cp932", "性能"),
    ("cp932", "あい"),
    ("cp932", "生産量"),
    ("euc-jp", "生産量"),
    ("iso2022_jp", "生産量"),
    ("big5", "成功"),
    ("gbk", "产量"),
    ("gbk", "診断"),
    ("cp949", "생산"),
    ("cp1251", "Крыша"),
    ("cp1252", "año"),
    ("cp850", "más"),
    ("mac-roman", "crème"),
]


def plan(name):
    return f"Maximize\n 7 a + 4 {name} + 9 b\nSubject To\n cap: a + b <= 6\nEnd\n"


def read_or_refused(folder, name, content):
    """The problem, or `None` if the refusal says how to name the encoding."""
    try:
        with warnings.catch_warnings(action="ignore", category=FormatWarning):
            return load(folder, name, content)
    except FormatError as error:
        assert "encoding=" in str(error)
        return None


@pytest.mark.parametrize("encoding, name", NAMES)
def test_a_named_encoding_is_used(tmp_path, encoding, name):
    problem = load(tmp_path, "a.lp", plan(name).encode(encoding), encoding=encoding)
    assert problem.names.columns == ("a", name, "b")
    assert_array_equal(problem.c, [-7, -4, -9])


@pytest.mark.parametrize("encoding, name", NAMES)
def test_a_guess_changes_no_cost(tmp_path, encoding, name):
    problem = read_or_refused(tmp_path, "a.lp", plan(name).encode(encoding))
    assert problem is None or problem.c.tolist() == [-7, -4, -9]


@pytest.mark.filterwarnings("ignore::gordax.io.FormatWarning")
@pytest.mark.parametrize(
    "encoding, term",
    [("cp932", "3\u3000a"), ("shift_jis", "2 b\u2212a"), ("mac-roman", "3\xa0a")],
)
def test_a_guess_changes_no_space_or_sign(tmp_path, encoding, term):
    text = plan("c").replace("a + b <=", f"{term} <=")
    problem = read_or_refused(tmp_path, "a.lp", text.encode(encoding))
    if problem is not None:
        assert_same(problem, load(tmp_path, "a.lp", text))


def test_a_file_with_two_readings_is_refused_at_its_line(tmp_path):
    with pytest.raises(FormatError, match="line 2: .* another in .*encoding="):
        load(tmp_path, "a.lp", plan("性能").encode("cp932"))


def test_a_guessed_name_gets_a_warning(tmp_path):
    with pytest.warns(FormatWarning, match="cp1252, which is a guess"):
        problem = load(tmp_path, "a.mps", MPS.replace("link", "clé€").encode("cp1252"))
    assert problem.names.equalities == ("clé€",)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding, name", NAMES)
def test_comments_may_be_in_any_code_page(tmp_path, encoding, name):
    content = f"\\ {name}\n{plan('c')}".encode(encoding)
    assert_array_equal(load(tmp_path, "a.lp", content).c, [-7, -4, -9])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["é", "性能", "~{ab~}"])
def test_utf_8_is_no_guess_however_late_it_shows(tmp_path, name):
    content = "\\ a long preamble\n" * 20_000 + plan(name)
    assert load(tmp_path, "a.lp", content).names.columns == ("a", name, "b")


@pytest.mark.parametrize(
    "encoding, cause",
    [("utf-8", "line 2: .* not utf-8"), ("runes", "no text encoding 'runes'")],
)
def test_a_wrong_name_is_refused(tmp_path, encoding, cause):
    with pytest.raises(FormatError, match=cause):
        load(tmp_path, "a.lp", plan("año").encode("cp1252"), encoding=encoding)
