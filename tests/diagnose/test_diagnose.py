"""`diagnose` on problems with planted faults, and against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gordax as gx
from gordax.cli import main
from gordax.diagnose import programs
from gordax.linalg.nullspace import null_space

TYPES = [np.float64, np.float32]


def typed(dtype, **data):
    return gx.Problem(**{name: np.asarray(v, dtype) for name, v in data.items()})


def in_units(rng, rows, columns, digits=3):
    """Factors for rows and columns, which change no finding."""
    return (10 ** rng.uniform(-digits, digits, size) for size in (rows, columns))


def ended(problem, status, **fields):
    """A solution with this status, whose other fields are zero unless given."""
    n = problem.c.size
    m = problem.cones.dim
    p = 0 if problem.b is None else problem.b.shape[-1]
    sizes = dict(x=n, s=m, y=p, z=m, z_lb=n, z_ub=n)
    vectors = {k: np.array(fields.get(k, np.zeros(v)), float) for k, v in sizes.items()}
    names = ("objective", "gap", "steps", "primal_residual", "dual_residual")
    scalars = dict.fromkeys(names, np.zeros(()))
    return gx.Solution(**vectors, **scalars, status=getattr(gx.Status, status))


def around_a_point(rng, m=20, n=8):
    G = rng.normal(size=(m, n))
    x = rng.normal(size=n)
    return G, x, G @ x + rng.uniform(0.5, 2, m)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("seed", range(10))
def test_planted_rows_in_any_units(dtype, seed):
    rng = np.random.default_rng(seed)
    G, x, h = around_a_point(rng)
    A = rng.normal(size=(3, 8))
    A[2] = 2 * A[0] - A[1]
    rows, columns = in_units(rng, 20, 8)

    def report(G, h):
        G = rows[:, None] * G * columns
        c = np.zeros(8)
        return gx.diagnose(typed(dtype, c=c, G=G, h=rows * h, A=A * columns, b=A @ x))

    sound = report(G, h)
    assert not (sound.conflict or sound.tight or sound.ray or sound.undecided)
    ((name, terms, consistent),) = sound.dependent
    assert name == "A[2]" and consistent
    assert terms == pytest.approx({"A[0]": 2, "A[1]": -1}, rel=1e-3)

    G[7], G[11] = -G[2] - 3 * G[5], A[0] - G[9]
    h[[2, 5, 7, 9, 11]] = (G @ x)[[2, 5, 7, 9, 11]]
    tight = report(G, h)
    assert not (tight.conflict or tight.undecided)
    assert {name for group in tight.tight for name in group} == {
        f"G[{k}]" for k in (2, 5, 7, 9, 11)
    }
    h[7] -= 0.01
    assert set(report(G, h).conflict) == {"G[2]", "G[5]", "G[7]"}


@pytest.mark.parametrize("seed", range(5))
def test_a_conflict_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(40, 5))
    h = rng.normal(size=40)
    A = rng.normal(size=(2, 5))
    x = cp.Variable(5)
    named = {f"G[{k}]": G[k] @ x <= h[k] for k in range(40)}
    named |= {f"A[{k}]": A[k] @ x == 1 for k in range(2)}
    named |= {f"lb[{k}]": x[k] >= -1 for k in range(5)}

    def feasible(names):
        problem = cp.Problem(cp.Minimize(0), [named[name] for name in names])
        return problem.solve(cp.CLARABEL) == 0

    problem = gx.Problem(np.ones(5), G=G, h=h, A=A, b=[1, 1], lb=-1)
    conflict = set(gx.diagnose(problem).conflict)
    assert not feasible(conflict)
    assert all(feasible(conflict - {name}) for name in conflict)


@pytest.mark.parametrize("dtype", TYPES)
def test_narrow_and_distant_limits_are_not_faults(dtype):
    G = [[1, 1e-9, 1], [-1, 0, 1], [0, 0, 1]]
    h = [1, 1, np.inf]
    problem = typed(
        dtype, c=[1, 1, 1], G=G, h=h, lb=[0, 0, 3e-13], ub=[1e15, 1e-12, 1e20]
    )
    report = gx.diagnose(problem)
    assert not (report.tight or report.conflict or report.free or report.undecided)
    assert "1e-12 at ub[1], to 1e+15 at ub[0]" in str(report)
    rounded = gx.diagnose(typed(dtype, c=[1, 1], G=[[1, 1]], h=[0.3], lb=[0.1, 0.2]))
    assert [set(group) for group in rounded.tight] == [{"G[0]", "lb[0]", "lb[1]"}]
    assert not gx.diagnose(typed(dtype, c=[1, 1], lb=[0, 1], ub=[1, 1])).tight


def test_directions():
    def report(c, **data):
        return gx.diagnose(gx.Problem(c, G=[[1, 2, 0, 0]], h=[1], **data))

    lb = [-np.inf, -np.inf, 0, -np.inf]
    P = np.diag([0, 0, 0, 1])
    line = {"x[0]": 1, "x[1]": -0.5}
    both = True
    assert report([-1, -2, 1, 5], lb=lb, P=P).free == [(pytest.approx(line), both)]
    assert report([-1, -2, 0, 5], lb=lb, P=P).free[1] == ({"x[2]": 1}, not both)
    assert report([-1, -2, -1, 5], lb=lb, P=P).ray == {"x[2]": 1}
    assert report([-1, 0, 1, 5], lb=lb, P=P).ray == pytest.approx(line)
    assert report([-1, -2, 1, 5], lb=lb).ray == {"x[3]": -1}
    assert "no fault was found" in str(report([1, 1, 1, 1], lb=0))
    assert "no fault was found" in str(gx.diagnose(gx.Problem([1], P=[[1]])))


def test_what_the_ranges_mean_depends_on_the_type():
    data = dict(c=[1, 1], G=[[1, 1e-12], [1, 1]], h=[1, 1], lb=0)
    single, double = (str(gx.diagnose(typed(t, **data))) for t in TYPES[::-1])
    assert "1e-12 at G[0, 1]" in single and "terms of G[0]" in single
    assert "Use float64" in single and "Use float64" not in double


def test_curved_cones():
    def report(radius, floor):
        """The disc, a cone with room, and x[0] ≥ floor among other rows."""
        disc = [[0, 0], [-1, 0], [0, -1]]
        G = [*disc, [-1, 0], [-2, 0], [0, 1], *disc]
        h = [radius, 0, 0, -floor, -1, 5, 9, 0, 0]
        cones = [gx.SecondOrder(3), gx.Nonnegative(3), gx.SecondOrder(3)]
        return gx.diagnose(gx.Problem([1, 1], G=G, h=h, cones=cones, lb=-20, ub=20))

    assert "no fault was found" in str(report(1, 0.99))
    assert [set(group) for group in report(1, 1).tight] == [{"cones[0]", "G[3]"}]
    assert report(1, 2).conflict == {
        "G[3]": "x[0] >= 2",
        "cones[0]": "SecondOrder, rows G[0] to G[2]",
    }
    assert len(report(0.1, 0.5).conflict) == 2
    assert set(report(-1, 0).conflict) == {"cones[0]"}


def test_a_ray_in_a_domain_problem():
    sets = [gx.Nonnegative(1), gx.sets.ExpEpigraph()]
    A = [[1, 0], [1, 0], [0, 1]]
    report = gx.diagnose(gx.DomainProblem([1, -1], A, [0, 0, 0], sets))
    assert report.ray == pytest.approx({"x[1]": 1}) and not report.tight


def test_a_batch_is_examined_at_its_first_failure():
    ub = np.array([[1.0, 1], [1, -1], [2, np.nan], [2, 2]])
    report = gx.diagnose(gx.Problem(np.ones(2), lb=np.zeros(2), ub=ub))
    assert "Member 1 of 4" in str(report) and set(report.conflict) == {"lb[1]", "ub[1]"}
    assert "ub[1] is NaN" in str(gx.diagnose(gx.Problem(np.ones(2), ub=ub[2])))


def test_a_stalled_run_has_its_worst_equations_named():
    problem = gx.Problem([1, 5], G=[[1, 0], [0, 1], [1, 1]], h=[1, 1, np.inf])
    report = gx.diagnose(problem, ended(problem, "max_steps", x=[1, 3], s=[0, 0, 1e20]))
    expected = {"row G[1]": 2 / 5, "the dual equation of x[1]": 5 / 6}
    assert report.errors == pytest.approx(expected) and "step limit" in str(report)


def test_out_of_time_it_says_so_and_reads_the_certificate(monkeypatch):
    monkeypatch.setattr(programs, "SECONDS", 0)
    problem = gx.Problem([1, 1], G=[[1, 0], [0, 1]], h=[-1, 1], lb=0)
    text = str(gx.diagnose(problem))
    assert "did not finish" in text and "no fault" not in text
    report = gx.diagnose(
        problem, ended(problem, "infeasible", z=[1, 1e-9], z_lb=[1, 0])
    )
    assert set(report.conflict) == {"G[0]", "lb[0]"} and "Fewer may" in str(report)


def test_bad_arguments_are_named():
    problem = gx.Problem([1.0, 1])
    for message, call in {
        "problem must be": lambda: gx.diagnose(ended(problem, "optimal")),
        "solution must be": lambda: gx.diagnose(problem, gx.Status.optimal),
        r"needs \(1,\)": lambda: gx.diagnose(
            gx.Problem([1]), ended(problem, "optimal")
        ),
        "outside jit": lambda: jax.jit(gx.diagnose)(problem),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_null_spaces_agree_with_the_singular_values(rng):
    for density in (0.02, 0.05, 0.1, 0.3):
        M = rng.normal(size=(30, 35)) * (rng.random((30, 35)) < density)
        basis = null_space(scipy.sparse.csr_array(M), 1e-10).orthonormal().toarray()
        true = scipy.linalg.null_space(M)
        np.testing.assert_allclose(basis.T @ basis, true @ true.T, atol=1e-9)


BLEND = """\
NAME blend
ROWS
 N cost
 E total
 L room
 G plenty
COLUMNS
 oats cost 1 total 1
 oats room 1 plenty 1
 rye cost 2 total 1
RHS
 rhs total 4 room 3
 rhs plenty 3.5
ENDATA
"""


def test_the_command_explains_in_the_files_names(tmp_path, capsys):
    (path := tmp_path / "blend.mps").write_text(BLEND)
    assert main(["solve", str(path), "--explain", "--no-cache"]) == 0
    text = capsys.readouterr().out
    assert "room: oats <= 3" in text and "plenty: oats >= 3.5" in text
    assert "total:" not in text
