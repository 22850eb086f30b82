"""What the command line reads, leaves alone, and writes. Nothing here solves."""

import bz2
import csv
import gzip
import json
import lzma
import os

import jax
import pytest
from io_samples import MPS, SAMPLES

from gordax.cli import cache, command, main, outputs


def result(*columns):
    zeros = [0.0] * len(columns)
    names = dict(columns=list(columns), equalities=["-row"], inequalities=[])
    vectors = dict(x=[-1.5] * len(columns), y=[2.0], s=[], z=[], z_lb=zeros, z_ub=zeros)
    return dict(status="optimal", objective=1.0, names=names, **vectors)


@pytest.mark.parametrize(
    "name, content",
    [
        *((f"{name}.txt", text.encode()) for name, text in SAMPLES.items()),
        ("packed.sol", gzip.compress(MPS.encode())),
        ("cut.json", MPS[:90].encode()),
        ("b.mps", b"not yet a model"),
        ("B.LP.GZ", b""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_solution_never_replaces_a_problem(tmp_path, capsys, name, content):
    (tmp_path / "a.mps").write_text(MPS)
    (tmp_path / name).write_bytes(content)
    words = ["solve", str(tmp_path / "a.mps"), "-o", str(tmp_path / name)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "unused")
        assert main(words) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == content


@pytest.mark.parametrize("name", ["x.mps", "x.cbf.xz", "x.xlsx", "x.json.zip"])
def test_a_solution_takes_no_name_that_misleads(tmp_path, name):
    with pytest.raises(ValueError, match="a solution is no"):
        outputs.check("a.mps", str(tmp_path / name), None)


@pytest.mark.parametrize("name", ["x.sol", "x.json", "x.csv", "x.sol.gz"])
def test_a_solution_replaces_a_solution(tmp_path, name):
    path = tmp_path / name
    outputs.write_solution(result("NAME"), str(path))
    old = path.read_bytes()
    outputs.check("a.mps", str(path), None)
    outputs.write_solution(result("other"), str(path))
    assert path.read_bytes() != old


@pytest.mark.parametrize("packing, module", [("gz", gzip), ("bz2", bz2), ("XZ", lzma)])
def test_a_solution_is_compressed_as_its_name_says(tmp_path, packing, module):
    path = tmp_path / f"x.json.{packing}"
    outputs.write_solution(result("x"), str(path))
    assert json.loads(module.decompress(path.read_bytes())) == result("x")


def test_names_stay_text(tmp_path):
    given = [
        "=1+1",
        "+a",
        "@b",
        " -c",
        "d;=1",
        "\t=1",
        "e\n=1",
        "f-g",
        "h,=1",
        "\ud800",
    ]
    for name in ("x.csv", "x.sol"):
        outputs.write_solution(result(*given), str(tmp_path / name))
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == [
        *("'=1+1", "'+a", "'@b", "' -c", "d;'=1", "\\t=1", "e\\n=1", "f-g", "h,=1"),
        *("\\ud800", "'-row"),
    ]
    assert rows[0]["value"] == "-1.5"
    assert len((tmp_path / "x.sol").read_text().splitlines()) == 2 + len(given)


def test_a_warning_is_one_line_on_standard_error(tmp_path, capsys):
    path = tmp_path / "a.mps"
    path.write_text(MPS.replace("ENDATA", " UP other e 1\nENDATA"))
    assert command._read(str(path), relax=False, encoding=None).sense == -1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith(f"gordax: warning: {path}, line 31: BOUNDS has a second set")


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the cache would set in JAX, when its folder is tmp_path/base/gordax."""
    found = {}
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "base"))
    monkeypatch.setattr(jax.config, "update", found.__setitem__)
    return found


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
@pytest.mark.parametrize(
    "base, folder, entry, exposed",
    [
        (0o755, 0o700, 0o666, None),
        (0o1777, 0o755, 0o644, None),
        (0o777, 0o700, 0o600, "base"),
        (0o755, 0o777, 0o600, "base/gordax"),
        (0o755, 0o1777, 0o600, "base/gordax"),
        (0o755, 0o755, 0o666, "base/gordax/a-cache"),
    ],
)
def test_code_is_loaded_only_from_where_no_other_user_writes(
    tmp_path, settings, capsys, base, folder, entry, exposed
):
    path = tmp_path / "base/gordax/a-cache"
    path.parent.mkdir(parents=True)
    path.touch()
    for place, mode in zip((path, *path.parents), (entry, folder, base), strict=False):
        place.chmod(mode)
    with cache.compilation_cache(True):
        err = capsys.readouterr().err
    if exposed is None:
        assert (settings["jax_compilation_cache_dir"], err) == (str(path.parent), "")
    else:
        assert settings == dict(jax_enable_compilation_cache=False)
        assert f"another user can change {tmp_path / exposed}," in err


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
def test_a_folder_given_to_jax_is_checked_too(tmp_path, settings, monkeypatch):
    folder = tmp_path / "given"
    folder.mkdir()
    folder.chmod(0o777)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    values = dict(jax_compilation_cache_dir=str(folder))
    monkeypatch.setattr(type(jax.config), "values", values)
    with cache.compilation_cache(True):
        assert settings == dict(jax_enable_compilation_cache=False)
