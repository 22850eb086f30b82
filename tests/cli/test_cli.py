"""The command line, on files whose optima are known in closed form."""

import csv
import json
import os
import signal
import subprocess
import sys

import io_samples
import numpy as np
import pytest

import gordax as gx
from gordax.cli import arguments, cache, main, watch

# Each case has the same shapes and pattern, so one compilation serves them all.
TEMPLATE = """\
NAME blend
ROWS
 N cost
 E total
 L room
COLUMNS
 oats cost {oats} total 1
 oats room 1
 rye cost 2 total {rye}
RHS
 rhs total {total} room {room}
 rhs cost -10
ENDATA
"""


@pytest.fixture
def blend(tmp_path):
    """By default the least of oats + 2 rye + 10, which is 15 at (3, 1)."""

    def make(oats=1, rye=1, total=4, room=3):
        path = tmp_path / "blend.mps"
        path.write_text(TEMPLATE.format(oats=oats, rye=rye, total=total, room=room))
        return path

    return make


@pytest.fixture
def run(capsys, monkeypatch):
    # With a cache folder given, the command leaves JAX's settings alone.
    monkeypatch.setenv(
        "JAX_COMPILATION_CACHE_DIR",
        os.environ.get("JAX_COMPILATION_CACHE_DIR", "unused"),
    )

    def call(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return call


def test_json_holds_the_solution_and_the_names(run, blend):
    code, out, _ = run("solve", blend(), "--json", "--solver", "predictor-corrector")
    result = json.loads(out)
    assert (code, result["status"], result["stopped_by"]) == (0, "optimal", None)
    assert result["objective"] == pytest.approx(15, abs=1e-6)
    found = result["x"] + result["y"] + result["z"]
    np.testing.assert_allclose(found, [3, 1, -2, 1], atol=1e-6)
    assert result["steps"] > 0 and result["seconds"] > 0
    assert result["names"] == dict(
        problem="blend",
        columns=["oats", "rye"],
        equalities=["total"],
        inequalities=["room"],
    )


def test_the_summary_names_variables_and_rows(run, blend):
    code, out, _ = run("solve", blend())
    rows = {words[0]: words[1] for words in map(str.split, out.splitlines()) if words}
    assert (code, rows["status"]) == (0, "optimal")
    found = [
        float(rows[name]) for name in ("objective", "oats", "rye", "total", "room")
    ]
    np.testing.assert_allclose(found, [15, 3, 1, -2, 1], atol=1e-6)


def test_certificates_are_answers(run, blend):
    code, out, _ = run("solve", blend(total=-1))
    assert code == 0 and "infeasible" in out
    assert "total" in out.partition("in conflict")[2] and "bound on rye" in out
    code, out, _ = run("solve", blend(oats=-3, rye=-1, room=1e30), "--json")
    result = json.loads(out)
    assert (code, result["status"], result["objective"]) == (0, "unbounded", None)
    np.testing.assert_allclose(result["x"], [1, 1], atol=1e-6)


def test_the_stages_are_shown_and_the_finish_can_be_left_out(run, blend):
    words = "solve", blend(), "--solver", "DomainDriven", "--gap", 1e-3
    code, out, _ = run(*words, "--json")
    result = json.loads(out)
    stages = result["stages"]
    assert code == 0 and stages["method_status"] == "inaccurate"
    assert 0 < stages["finish"] == result["steps"] - stages["method"]
    code, out, _ = run(*words, "--no-finish")
    assert code == 1 and f"start 0, method {stages['method']}, finish 0" in out


def test_limits_and_tolerances_reach_the_solver(run, blend):
    code, out, _ = run("solve", blend(), "--json", "--max-steps", 1)
    assert (code, json.loads(out)["status"]) == (1, "max_steps")
    loose, tight = (
        json.loads(run("solve", blend(), "--json", "--rtol", rtol)[1])
        for rtol in (1e-2, 1e-10)
    )
    assert tight["gap"] < 1e-8 < loose["gap"]


def test_solution_files(run, blend, tmp_path):
    for name in ("x.json", "x.csv", "x.sol"):
        assert run("solve", blend(), "-o", tmp_path / name)[0] == 0
    x = json.loads((tmp_path / "x.json").read_text())["x"]
    rows = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == ["oats", "rye", "total", "room"]
    assert [float(row["value"]) for row in rows[:2]] == x
    assert (tmp_path / "x.sol").read_text().endswith(f"oats {x[0]}\nrye {x[1]}\n")


def test_a_failed_write_keeps_the_old_file(run, blend, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    (tmp_path / "x.sol").write_text("old")
    code, out, err = run("solve", blend(), "-q", "-o", tmp_path / "x.sol")
    assert code == 2 and "optimal" in out and "x.sol: No space" in err
    assert (tmp_path / "x.sol").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_gap_table_and_plot(run, blend, tmp_path):
    picture = tmp_path / "steps.png"
    code, out, err = run(
        "solve", blend(), "--gap", 0.1, "-v", "--json", "--plot", picture
    )
    result = json.loads(out)
    assert code == 0 and result["gap"] == pytest.approx(0.1, rel=1e-5)
    assert 15 < result["objective"] < 15.1
    assert len(err.splitlines()) == result["steps"] + 2
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_time_limit_gives_the_best_point(run, blend):
    code, out, _ = run("solve", blend(), "--json", "--time-limit", 1e-9)
    result = json.loads(out)
    assert (code, result["status"], result["stopped_by"]) == (
        1,
        "max_steps",
        "time_limit",
    )
    assert result["steps"] == 0 and np.isfinite(result["x"]).all()


def test_ctrl_c_gives_the_best_point(run, blend, monkeypatch):
    answer = watch.Watcher.__call__

    def press(watcher, step, progress):
        if step == 2:
            os.kill(os.getpid(), signal.SIGINT)
            while not (watcher._interrupts and watcher._line.startswith("stopping")):
                os.sched_yield()
        return answer(watcher, step, progress)

    monkeypatch.setattr(watch.Watcher, "__call__", press)
    monkeypatch.setattr(watch, "_PATIENCE_SECONDS", 0)
    # A shell starts its background jobs with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    code, out, err = run("solve", blend(), "--json")
    result = json.loads(out)
    assert (code, result["stopped_by"], result["steps"]) == (1, "interrupt", 2)
    assert result["objective"] == pytest.approx(15, abs=0.5) and "stopping" in err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "required"),
        (["solve", "absent.mps"], "absent.mps: No such file"),
        (["solve", "."], "Is a directory"),
        (["solve", "comma.mps"], "comma.mps, line 7: '1,5' has a decimal comma"),
        (["solve", "whole.mps"], "'rye'; pass --relax"),
        (["solve", "blend.mps", "--gap", "0"], "--gap: must be a positive"),
        (["solve", "blend.mps", "--rtol", "nan"], "--rtol"),
        (["solve", "blend.mps", "--max-steps", "2.5"], "--max-steps"),
        (["solve", "blend.mps", "--solver", "simplex"], "PredictorCorrector"),
        (["solve", "blend.mps", "-o", "./blend.mps"], "would overwrite the problem"),
        (["solve", "blend.mps", "-o", "absent/x.sol"], "absent/x.sol: No such file"),
        (["solve", "blend.mps", "--plot", "steps.txt"], ".png"),
    ],
)
def test_bad_input_gets_one_line(run, blend, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    blend(oats="1,5").rename("comma.mps")
    whole = blend().read_text().replace("ENDATA", "BOUNDS\n BV bnd rye\nENDATA")
    (tmp_path / "whole.mps").write_text(whole)
    code, out, err = run(*words)
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err


def test_relax_drops_integrality(run, blend):
    path = blend(room=2.5)
    marked = "COLUMNS\n m 'MARKER' 'INTORG'\n"
    ended = " m 'MARKER' 'INTEND'\nRHS\n"
    path.write_text(
        path.read_text().replace("COLUMNS\n", marked).replace("RHS\n", ended)
    )
    code, out, _ = run("solve", path, "--relax", "--json")
    assert code == 0 and json.loads(out)["x"] == pytest.approx([2.5, 1.5], abs=1e-6)


def test_a_solve_that_cannot_fit_is_bad_input(run, tmp_path):
    path = tmp_path / "wide.dat-s"
    n = 400_000
    entries = "".join(f"{k} 1 1 1 1\n" for k in range(1, n + 1))
    path.write_text(f"{n}\n1\n1000\n{'1 ' * n}\n{entries}")
    code, out, err = run("solve", path, "-q")
    assert (code, out, err.count("\n")) == (2, "", 1) and "GB" in err


def test_every_public_solver_has_a_name():
    public = [getattr(gx, name) for name in dir(gx)]
    kinds = {k for k in public if isinstance(k, type) and issubclass(k, gx.Solver)}
    for kind in kinds - {gx.Solver, gx.Method}:
        words = ["solve", "a.mps", "--solver", kind.__name__.lower()]
        assert type(arguments.parser().parse_args(words).solver) is kind


def test_the_cache_drops_its_oldest_entries(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "old-lanes", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    cache._trim(tmp_path, 15)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "notes"}


def test_a_second_process_compiles_nothing(tmp_path):
    """This also runs `python -m gordax`, which must turn on float64 by itself."""
    path = tmp_path / "a.qps"
    path.write_text(io_samples.FIXED)
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    env |= dict(XDG_CACHE_HOME=str(tmp_path), JAX_LOG_COMPILES="1", JAX_PLATFORMS="cpu")
    command = [sys.executable, "-m", "gordax", "solve", str(path), "--json"]
    for cached in (False, True):
        done = subprocess.run(
            command, env=env, capture_output=True, text=True, check=True
        )
        assert json.loads(done.stdout)["objective"] == pytest.approx(-8.75, abs=1e-7)
        assert ("cache hit for 'jit_solve" in done.stderr) == cached


def test_the_demo_solves_and_trains(run):
    code, out, _ = run("demo")
    regrets = [
        float(line.split()[3]) for line in out.splitlines() if " regret " in line
    ]
    assert code == 0 and "1000 of 1000 optimal" in out and regrets[-1] < regrets[0] / 4


def test_the_encoding_can_be_named(blend, run):
    path = blend()
    path.write_bytes(path.read_text().replace("oats", "燕麦").encode("cp932"))
    code, out, err = run("solve", path, "--encoding", "cp932", "--json")
    assert (code, err) == (0, "")
    assert json.loads(out)["names"]["columns"] == ["燕麦", "rye"]
