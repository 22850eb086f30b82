"""Files as people save them, and files that are broken."""

import bz2
import gzip
import lzma
import pickle
import random
import re

import pytest
from io_samples import MPS, SAMPLES, assert_same, load

import gordax as gx
from gordax.io import FormatError, limits


def commented(text, comment):
    return f"{text[0]} {comment}\n{text}"


SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: commented(text, "Mészáros\x85 wrote").encode("latin-1"),
    "form feed": lambda text: commented(text, "one\x0ctwo"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "web page": lambda text: text.replace(" ", "\xa0").replace("\n", "\u200b\n"),
    "terminal": lambda text: "\x1b[1;32m" + text.replace("\n", "\x1b[0m\n"),
    "dos end": lambda text: text + "\x1a",
    "tabs": lambda text: re.sub(r"(?<![A-Z]) +| {2,}", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n \t\n\n"),
    "lower case": lambda text: re.sub(r"(?m)^[A-Z*]{3,}", lambda m: m[0].lower(), text),
    "fortran": lambda text: text.replace("e+", "D+"),
    "no last newline": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_ways_of_saving_change_nothing(tmp_path, name, way):
    clean = load(tmp_path, name, SAMPLES[name])
    saved = load(tmp_path, name, SAVED[way](SAMPLES[name]))
    assert_same(saved, clean)
    assert saved.names == clean.names


@pytest.mark.parametrize("name", SAMPLES)
def test_any_file_name_will_do(tmp_path, name):
    for other in (name.upper(), name + ".txt", name + ".GZ", "problem"):
        text = SAMPLES[name]
        assert_same(load(tmp_path, other, text), load(tmp_path, name, text))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_accents_in_names(tmp_path, encoding):
    content = MPS.replace("link", "clé€").encode(encoding)
    assert load(tmp_path, "a.mps", content).names.equalities == ("clé€",)


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("a.mps", "100 rc", "100 rz", "unknown row 'rz'"),
        ("a.mps", "rhs ra", "rhs rz", "unknown row 'rz'"),
        ("a.mps", "bnd e 0.5", "bnd 0.5", "expected a bound's type, set, column"),
        ("a.mps", "0.5", "0,5", "'0,5' has a decimal comma"),
        ("a.mps", "1000", "1_000", "'-1_000' is not a number"),
        ("a.mps", "100 ", "nan ", "'nan' is not a number"),
        ("a.mps", "100 ", "1e999 ", "not a finite number"),
        ("a.mps", "link 5", "link inf", "cannot have the RHS inf"),
        ("a.mps", "e 0.5", "e", "expected a bound's type, set, column and value"),
        ("a.mps", "FR bnd", "XX bnd", "unknown type of bound 'XX'"),
        ("a.mps", "E rd", "E rc", "'rc' is declared twice"),
        ("a.mps", "RANGES", "RANGERS", "unknown section 'RANGERS'"),
        ("a.mps", "RANGES", "QCMATRIX rz", "unknown row 'rz'"),
        ("a.mps", "RANGES", "CSECTION k 0 QUAD", "cones in MPS"),
        ("a.mps", "N profit", "N profit 2 1 0 0", "several objectives"),
        ("a.mps", "f profit 1", "S1 s 'MARKER' 'SOSORG'", "special ordered sets"),
        ("a.lp", "Maximize", "Maximize multi-objectives", "several objectives"),
        ("a.lp", "Maximize", "max: 3x;", "lp_solve"),
        ("a.lp", "Maximize", "Improve", "expected Minimize or Maximize"),
        ("a.lp", "4b", "4,5b", "'4,5' has a decimal comma"),
        ("a.lp", "6.5", "6,5", "'6,5' has a decimal comma"),
        ("a.lp", "4b", "4 000 b", "found '000'"),
        ("a.lp", "4b", "4 b c", "found 'c'"),
        ("a.lp", "4b", "4 b^2", "quadratic terms belong in [ ]"),
        ("a.lp", "4b", "1e999 b", "a term cannot be inf"),
        ("a.lp", "c ^ 2", "c ^ 3", "the power '3' is not 2"),
        ("a.lp", "c ^ 2", "c", "expected ^2"),
        ("a.lp", "/ 2", "/ 0", "divided by 0"),
        ("a.lp", "<= 25", ">= 25", "'disc' is not convex"),
        ("a.lp", "<= 25", "= 25", "'disc' is not convex"),
        ("a.lp", "= 7", "= 7 e", "one number on the right"),
        ("a.lp", "= 7", "= 7 - e", "one number on the right"),
        ("a.lp", "= 7", "= e", "expected a number"),
        ("a.lp", "= 7", "= inf", "cannot have the RHS inf"),
        ("a.lp", "d + e = 7", "d = 1 -> e <= 7", "indicator constraints"),
        ("a.lp", "<= 10", ">= 10", "two limits"),
        ("a.lp", "<= 6.5", ">= 6.5", "two bounds"),
        ("a.lp", "a free", "a loose", "expected <=, >=, = or free"),
        ("a.lp", "a free", "a >= inf", "'a' cannot have the lower bound inf"),
        ("a.lp", "End", "SOS s: S1:: a:1 b:2\nEnd", "special ordered sets"),
        ("a.lp", "End", "General Constraints g: a = ABS ( b )\nEnd", "general"),
        ("a.lp", "\nEnd", "", "truncated"),
        ("a.mps", "MAX", "MOST", "expected MIN or MAX"),
        ("a.mps", "\nENDATA", "", "truncated"),
        ("a.qps", "0.5", "0,5", "decimal comma"),
        ("a.qps", "CAP 1               2", "CAP 2               2", "row 'CAP 2'"),
        ("a.qps", "USE Y     USE Y", "USE Y     USE X", "both orders"),
        ("a.dat-s", "-3.0", "-3,5", "decimal comma"),
        ("a.dat-s", "{1.0,", "{1,5,", "decimal comma"),
        ("a.dat-s", "-3.0", "-3.O", "'-3.O' is not a number"),
        ("a.dat-s", "1 2 2 2", "1 3 2 2", "unknown block 3"),
        ("a.dat-s", "2 1 2 2", "2 1 3 2", "unknown row 3"),
        ("a.dat-s", "2 1 2 2", "2 1 1.5 2", "unknown row 1.5"),
        ("a.dat-s", "0 2 1 1", "0 2 1 2", "off a diagonal block"),
        ("a.dat-s", "0 2 1 1", "0 1 2 1", "mirror image"),
        ("a.dat-s", "\n2 1 2 2 1.0\n2 2 1 1 1.0", "", "truncated"),
        ("a.dat-s", "2 2 1 1 1.0", "2 2 1", "truncated"),
        ("a.dat-s", "(2,", "(100000,", "5,000,050,002 rows, over the limit"),
        ("a.dat-s", "2 = v", "4000000000 = v", "4,000,000,000 variables"),
        ("a.cbf", "12 4 1.0", "16 4 1.0", "unknown row 16"),
        ("a.cbf", "12 4 1.0", "12 -1 1.0", "unknown variable -1"),
        ("a.cbf", "8 6.0", "8 6,5", "decimal comma"),
        ("a.cbf", "8 6.0", "8 inf", "not a finite number"),
        ("a.cbf", "QR 3", "ONION 3", "'ONION' is unknown"),
        ("a.cbf", "QR 3", "SVECQE 3x", "'3x' is not a number"),
        ("a.cbf", "QR 3", "HVECPSD 3", "cannot have 3 rows"),
        ("a.cbf", "@0:POW 3", "@1:POW 3", "no cone 1"),
        ("a.cbf", "16 6", "17 6", "cover 16 rows, not 17"),
        ("a.cbf", "6 2\nF", "9000000000 2\nF", "9,000,000,000 variables"),
        ("a.cbf", "11\n1", "9000000000\n1", "9,000,000,000 entries"),
        ("a.cbf", "\n0 1 0 3.0", "", "truncated"),
    ],
)
def test_errors_name_file_line_and_cause(tmp_path, name, old, new, cause):
    text = SAMPLES[name]
    line = text.count("\n", 0, text.index(old)) + 1
    with pytest.raises(FormatError) as caught:
        load(tmp_path, name, text.replace(old, new, 1))
    message = str(caught.value)
    assert message.startswith(f"{tmp_path / name}, line {line}: ")
    assert cause in message
    assert str(pickle.loads(pickle.dumps(caught.value))) == message


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "empty"),
        (b"<html>", "no MPS, QPS, SDPA or CBF file"),
        (b"PK\3\4\0\0\1\2", "zip archive"),
        (b"\x7fELF\0\0\1\2", "not a text file"),
        (gzip.compress(MPS.encode())[:-20], "truncated"),
        (gzip.compress(MPS.encode())[:-8] + b"12345678", "damaged"),
        (MPS.encode("utf-16")[:-1], "damaged or truncated"),
        (MPS.replace("f profit 1", "f profit 1e308 profit 1e308"), "infinite"),
    ],
    ids=range(8),
)
def test_files_that_hold_no_problem(tmp_path, content, cause):
    with pytest.raises(FormatError, match=cause):
        load(tmp_path, "problem", content)


@pytest.mark.parametrize("name", ["a.mps", "a.lp"])
def test_every_truncation_is_noticed(tmp_path, name):
    for length in range(len(SAMPLES[name].rstrip())):
        with pytest.raises(FormatError, match="truncated|empty"):
            load(tmp_path, name, SAMPLES[name][:length])


def test_limit_on_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(FormatError, match="has 10,001 bytes, over the limit of 10,000"):
        load(tmp_path, "a.mps", MPS.ljust(10_001))
    with pytest.raises(FormatError, match="unpacks to at least 5,000,000 bytes"):
        load(tmp_path, "a.mps.gz", gzip.compress(MPS.ljust(5_000_000).encode()))
    assert load(tmp_path, "a.mps", MPS.ljust(10_000)).sense == -1


WORDS = "0 -1 2 3 1.5 1e308 1e-320 -inf nan 99999999999 , * $ # é".split()
WORDS += "F Q PSD RHS VAR [ ] <= End".split()


def mutate(content, rng):
    lines = content.splitlines(keepends=True)
    k = rng.randrange(len(lines))
    other = rng.choice(lines)
    words = re.split(rb"(\s+)", lines[k])
    place = rng.randrange(len(content))
    match rng.randrange(7):
        case 0:
            return content[:place] + rng.randbytes(1) + content[place + 1 :]
        case 1:
            return content[: place + 1]
        case 2:
            lines[k] = b"\n"
        case 3:
            lines.insert(k, other)
        case _:
            choices = [word.encode() for word in WORDS] + other.split()
            words[2 * rng.randrange(max(1, len(words) // 2))] = rng.choice(choices)
            lines[k] = b"".join(words)
    return b"".join(lines)


@pytest.mark.filterwarnings("error", "ignore::gordax.io.FormatWarning")
@pytest.mark.parametrize("name", [*SAMPLES, "noted.cbf", "noted.dat-s", "a.mps.gz"])
def test_mutants_are_read_or_refused_in_one_line(tmp_path, name, count=300):
    if name in SAMPLES:
        original = SAMPLES[name].encode()
    else:
        lp = load(tmp_path, "a.mps", MPS)
        parts = {key: getattr(lp, key) for key in ("A", "b", "G", "h", "lb", "names")}
        cones = None if "mps" in name else [gx.PSD(2), gx.Nonnegative(5)]
        gx.write(gx.Problem(lp.c, cones=cones, **parts), tmp_path / name)
        original = (tmp_path / name).read_bytes()
    rng = random.Random(name)
    refused = 0
    for _ in range(count):
        content = original
        for _ in range(rng.randint(1, 2)):
            content = mutate(content, rng)
        try:
            load(tmp_path, name, content)
        except FormatError as error:
            assert len(str(error).splitlines()) == 1 and name in str(error)
            refused += 1
    assert refused > count / 3
