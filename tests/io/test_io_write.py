"""Writing a problem, and reading it back."""

import os
import re

import jax
import numpy as np
import pytest
from io_samples import OPTIMA, SAMPLES, assert_same, load, optimum
from scipy.sparse import csr_array

import gordax as gx
from gordax.io import FormatError
from gordax.io.atomic import replace_file
from gordax.model.problem import Names

# An off-diagonal entry is divided by √2 and multiplied again.
ROUNDING = 3e-16


def random_problem(rng, extension, cones=None):
    def numbers(*shape):
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape)
        return values * (rng.random(shape) < 0.6)

    linear = extension in (".mps", ".qps", ".lp")
    kinds = [gx.Nonnegative(1), gx.Nonnegative(3), gx.PSD(1), gx.PSD(3)]
    if extension == ".cbf":
        kinds += [gx.SecondOrder(4), gx.Exponential(), gx.Power(rng.random())]
    if linear:
        cones = [gx.Nonnegative(4)] * rng.integers(2)
    elif cones is None:
        cones = [kinds[k] for k in rng.integers(len(kinds), size=rng.integers(1, 6))]
    n = 5
    p = 2 * rng.integers(2)
    m = sum(cone.dim for cone in cones)
    lb = numbers(n)
    ub = numbers(n)
    h = numbers(m)
    lb[rng.random(n) < 0.3] = -np.inf
    ub[rng.random(n) < 0.3] = np.inf
    if cones and isinstance(cones[0], gx.Nonnegative) and rng.random() < 0.3:
        h[0] = np.inf
    names = [tuple(f"{x}{k}" for k in range(size)) for x, size in (("é", n), ("$", p))]
    stem = rng.choice(["r ", "a_long_name_"])
    names = Names("a title", "goal", *names, tuple(f"{stem}{k}" for k in range(m)))
    plain = extension == ".dat-s"
    return gx.Problem(
        numbers(n),
        P=numbers(n, n) if extension in (".qps", ".lp") else None,
        A=csr_array(numbers(p, n)),
        b=numbers(p),
        G=numbers(m, n),
        h=h,
        cones=cones,
        lb=lb,
        ub=ub,
        offset=0.0 if plain else numbers(1)[0],
        sense=1 if plain else int(rng.choice([1, -1])),
        names=names if rng.random() < 0.7 else None,
    )


@pytest.mark.parametrize("extension", [".mps", ".qps", ".lp", ".dat-s", ".cbf"])
def test_random_problems_come_back(tmp_path, extension):
    rng = np.random.default_rng(0)
    for _ in range(15):
        problem = random_problem(rng, extension)
        path = tmp_path / f"a{extension}{rng.choice(['', '.gz', '.bz2', '.XZ'])}"
        gx.write(problem, path)
        back = gx.read(path)
        exact = not any(isinstance(cone, gx.PSD) for cone in problem.cones)
        assert_same(back, problem, rtol=0 if exact else ROUNDING)
        assert problem.names is None or back.names == problem.names


@pytest.mark.parametrize("quantum", [False, True])
def test_further_cones_come_back(tmp_path, quantum):
    power = gx.cones.GeneralisedPower(np.array([0.2, 0.3, 0.5]), 2)
    cones = [gx.PSD(3), gx.cones.RotatedSecondOrder(4), power]
    cones += map(gx.cones.Dual, [gx.Exponential(), gx.Power(0.3), power])
    for cone in (gx.InfinityNorm(2), gx.GeometricMean(3)):
        cones += [cone, gx.Dual(cone)]
    if quantum:
        cones += [gx.cones.RelativeEntropy(2), gx.cones.HermitianPSD(2)]
        for kind in (gx.cones.QuantumEntropy, gx.cones.QuantumRelativeEntropy):
            cones += [kind(2), kind(3, complex=True)]
    problem = random_problem(np.random.default_rng(1), ".cbf", cones)
    gx.write(problem, tmp_path / "a.cbf")
    assert_same(gx.read(tmp_path / "a.cbf"), problem, rtol=ROUNDING)


@pytest.mark.parametrize(
    "name, other",
    [*zip(SAMPLES, SAMPLES, strict=True), ("a.mps", "a.cbf"), ("a.dat-s", "a.cbf")],
)
def test_samples_come_back_and_need_no_notes(tmp_path, name, other):
    problem = load(tmp_path, name, SAMPLES[name])
    gx.write(problem, tmp_path / other)
    back = gx.read(tmp_path / other)
    assert_same(back, problem)
    assert back.names == problem.names
    bare = re.sub(r"(?m)^[#*\\].*\n", "", (tmp_path / other).read_text())
    assert optimum(load(tmp_path, other, bare)) == pytest.approx(OPTIMA[name], rel=1e-6)


@pytest.mark.parametrize("name", ["a.dat-s", "a.cbf"])
def test_standard_form_gives_the_least_eigenvalue(tmp_path, name):
    C = np.array([[2.0, 1.0], [1.0, 4.0]])
    problem = gx.Problem.standard(gx.svec(C), [[1, 0, 1]], [1], [gx.PSD(2)])
    gx.write(problem, tmp_path / name)
    assert_same(gx.read(tmp_path / name), problem, rtol=ROUNDING)
    bare = (tmp_path / name).read_text().replace("gordax:", "")
    assert optimum(load(tmp_path, name, bare)) == pytest.approx(3 - np.sqrt(2))


def test_ranges_are_written_as_ranges(tmp_path):
    rng = np.random.default_rng(0)
    sides, widths = rng.normal(size=(2, 200)) * 10.0 ** rng.integers(-4, 4, (2, 200))
    lines = ["ROWS", *(f" {'LGE'[k % 3]} r{k}" for k in range(200))]
    for section, values in dict(COLUMNS=sides, RHS=sides, RANGES=widths).items():
        lines += [section, *(f" x r{k} {value}" for k, value in enumerate(values))]
    problem = load(tmp_path, "a.mps", "\n".join([*lines, "ENDATA"]))
    gx.write(problem, tmp_path / "b.mps")
    assert ":range" not in (tmp_path / "b.mps").read_text()
    assert_same(gx.read(tmp_path / "b.mps"), problem)


def test_a_note_that_no_longer_fits_is_ignored(tmp_path):
    gx.write(gx.Problem([1.0], lb=3.0), tmp_path / "a.cbf")
    edited = (tmp_path / "a.cbf").read_text().replace("0 0 1.0", "0 0 2.0")
    assert optimum(load(tmp_path, "a.cbf", edited)) == pytest.approx(1.5)


def conic(cone):
    return dict(G=np.ones((3, 2)), h=np.ones(3), cones=[cone])


class Wider(gx.SecondOrder):
    def barrier(self, s):
        return super().barrier(s.at[0].multiply(2))


@pytest.mark.parametrize(
    "name, parts, cause",
    [
        ("a.mps", conic(gx.PSD(2)), "MPS cannot hold the cone PSD"),
        ("a.dat-s", conic(gx.Exponential()), "cannot hold the cone Exponential"),
        ("a.cbf", conic(Wider(3)), "cannot hold the cone Wider"),
        ("a.cbf", dict(P=np.eye(2)), "quadratic"),
        ("a.dat-s", dict(P=np.eye(2)), "quadratic"),
        ("a.dat-s", dict(offset=1.0), "constant"),
        ("a.dat-s", dict(sense=-1), "maximisation"),
        ("a.dat-s", {}, "without constraints"),
        ("a.mps", dict(lb=np.zeros((3, 2))), "lb is a batch"),
        ("a.mps", dict(ub=np.nan), "ub has an entry that is NaN"),
        ("a.mps", dict(names=Names(columns=("x", "x"))), "2 columns have the name"),
        ("a.mps", dict(names=Names(columns=("x",))), "1 names for 2 columns"),
        ("a.mps", dict(names=Names(columns=("x", "y\nz"))), "cannot hold the name"),
        ("a.mps", dict(names=Names(columns=("x", "far too long"))), "with a space"),
        ("a.lp", conic(gx.PSD(2)), "LP cannot hold the cone PSD"),
        (
            "a.lp",
            conic(gx.SecondOrder(3)),
            "LP cannot hold the cone SecondOrder at row 0",
        ),
        ("a.nl", {}, "'.nl' is not one of"),
    ],
)
def test_what_a_format_cannot_hold_leaves_the_file(tmp_path, name, parts, cause):
    (tmp_path / name).write_text("precious")
    with pytest.raises(FormatError, match=cause):
        gx.write(gx.Problem([1.0, 2.0], **parts), tmp_path / name)
    assert (tmp_path / name).read_text() == "precious"


def test_traced_problems_are_refused(tmp_path):
    with pytest.raises(FormatError, match="under jit"):
        jax.jit(lambda c: gx.write(gx.Problem(c), tmp_path / "a.mps"))(np.ones(2))


@pytest.mark.parametrize("failure", [OSError(28, "disk full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_alone(tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        replace_file(tmp_path / "a", b"new")
    assert os.listdir(tmp_path) == ["a"] and (tmp_path / "a").read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_replacing_keeps_links_and_permissions(tmp_path):
    target = tmp_path / "target"
    link = tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    replace_file(link, b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_missing_folder_is_reported_by_the_name_given(tmp_path):
    with pytest.raises(FileNotFoundError, match="out.json"):
        replace_file(tmp_path / "absent" / "out.json", b"")
