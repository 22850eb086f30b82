"""Cones from a user's barrier."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import clarabel_solve, least_depth, random_data

import gordax as gx


def exponential(s):
    x, y, z = s
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


def power(alpha, s):
    x, y, z = s
    room = x ** (2 * alpha) * y ** (2 - 2 * alpha) - z**2
    return -jnp.log(room) - (1 - alpha) * jnp.log(x) - alpha * jnp.log(y)


def orthant(s):
    return -jnp.sum(jnp.log(s))


class PowerBarrier(eqx.Module):
    alpha: jax.Array

    def __call__(self, s):
        return power(self.alpha, s)


class Lorentz(gx.Cone):
    def barrier(self, s):
        return -jnp.log(s[0] ** 2 - s[1] ** 2 - s[2] ** 2)

    def contains(self, s):
        return s[0] > jnp.hypot(s[1], s[2])

    def interior_point(self):
        return np.array([3.0, 1.0, 0.0])


def test_user_cones_mix_with_built_in_ones_and_have_duals(rng):
    plain = [gx.Exponential(), gx.Nonnegative(2), gx.SecondOrder(3), gx.Exponential()]
    data = random_data(rng, plain, 4, 1)
    expected = clarabel_solve(data, plain).obj_val
    # This maps the exponential cone onto its dual.
    onto = np.array([[0, -1, 0], [-1, -1, 0], [0, 0, 1.0]])
    data["G"][-3:], data["h"][-3:] = onto @ data["G"][-3:], onto @ data["h"][-3:]
    bare = gx.BarrierCone(exponential, [-1, 1, 1])
    cones = [bare, plain[1], Lorentz(), gx.Dual(bare)]
    solution = gx.solve(gx.Problem(**data, cones=cones))
    assert solution.objective == pytest.approx(expected, abs=1e-6)
    assert least_depth(plain[:3], solution.z[:-3], dual=True) > 0
    assert least_depth(plain[3:], solution.z[-3:]) > 0


def test_gradients_reach_the_parameters_of_cones():
    """The most `z` with `(2, 3, z)` in a power cone or its dual has a closed form."""

    def total(a):
        cones = [gx.Power(a[0]), gx.Dual(gx.BarrierCone(PowerBarrier(a[1]), [1, 1, 0]))]
        G = -np.kron(np.eye(2), [[0], [0], [1]])
        h = np.tile([2.0, 3, 0], 2)
        problem = gx.Problem(-np.ones(2), G=G, h=h, cones=cones)
        return jnp.sum(gx.solve(problem, throw=False).x)

    def exact(a):
        dual = (2 / a[1]) ** a[1] * (3 / (1 - a[1])) ** (1 - a[1])
        return 2 ** a[0] * 3 ** (1 - a[0]) + dual

    a = jnp.array([0.3, 0.8])
    found, expected = (jax.jit(jax.value_and_grad(f)) for f in (total, exact))
    np.testing.assert_allclose(np.hstack(found(a)), np.hstack(expected(a)), atol=1e-5)
    np.testing.assert_array_equal(found(a.at[0].set(1.5))[1], 0)


def test_a_traced_value_in_a_closure_becomes_a_parameter():
    s = np.array([2.0, 3, 1])

    def through_a_problem(alpha):
        cone = gx.BarrierCone(lambda s: power(alpha, s), [1, 1, 0])
        problem = gx.Problem.standard(s, [], [], [cone])
        assert any(leaf.shape == (1,) for leaf in jax.tree.leaves(problem.cones))
        return jax.jit(lambda problem: problem.cones[0].barrier(s))(problem)

    found, expected = (
        jax.jit(jax.grad(f)) for f in (through_a_problem, lambda a: power(a, s))
    )
    assert found(0.3) == pytest.approx(float(expected(0.3)))


def test_degree_is_found_and_a_dual_barrier_is_kept():
    cone = gx.BarrierCone(orthant, [1, 2], dual_barrier=lambda z: 2 * orthant(z))
    assert jax.jit(lambda: (cone.degree(), cone.dual().degree()))() == (2, 4)
    assert cone.dual().dual() is cone


def test_equal_user_cones_are_stacked():
    cones = [gx.BarrierCone(exponential, [-1, 1, 1 + k]) for k in range(5)]
    problem = gx.Problem(np.ones(1), G=np.ones((15, 1)), h=np.ones(15), cones=cones)
    assert [stack.count for stack in problem.cones.stacks] == [5]


@pytest.mark.parametrize(
    "barrier, point, message",
    [
        (orthant, [1, -1], "not inside"),
        (orthant, [[1, 1]], "must be a vector"),
        (exponential, [1, 1], "vector with 2 entries"),
        (lambda s: -jnp.log(s), [1, 1], "must return a scalar"),
        (lambda s: -jnp.log(1 - s @ s), [0, 0], "homogeneous.*DomainProblem"),
        (lambda s: orthant(s) + s[0], [1, 1], "homogeneous.*DomainProblem"),
        (lambda s: -orthant(s), [1, 1], "not convex"),
        (lambda s: -jnp.log(s[0] - jnp.linalg.norm(s[1:])), [1, 0], "not finite"),
        # This one is convex at the point given, and only near it.
        (
            lambda s: orthant(s) + jnp.sin(3 * jnp.log(s[0] / s[1])) ** 2,
            [1, 1],
            "convex",
        ),
    ],
)
def test_unfit_barriers_are_refused(barrier, point, message):
    with pytest.raises(ValueError, match=message):
        gx.BarrierCone(barrier, point)


def test_an_unfit_subclass_is_refused_by_the_problem_even_under_jit():
    class Shifted(Lorentz):
        def barrier(self, s):
            return super().barrier(s + jnp.array([1.0, 0, 0]))

    with pytest.raises(ValueError, match="Shifted.*DomainProblem"):
        jax.jit(lambda c: gx.Problem.standard(c, [], [], [Shifted()]))(np.ones(3))


def test_a_traced_barrier_is_checked_at_run_time():
    @jax.jit
    def valid(shift, sign):
        return gx.BarrierCone(lambda s: sign * orthant(s + shift), [1, 1]).valid()

    assert valid(0.0, 1.0)
    assert not any([valid(0.5, 1.0), valid(0.0, -1.0), valid(-2.0, 1.0)])


def test_checker_names_every_fault():
    class Careless(gx.Cone):
        def barrier(self, s):
            return orthant(s) / 4

        def interior_point(self):
            return np.ones(2)

        def gradient(self, s):
            return -1 / s

        def invert_gradient(self, y):
            return -1 / y

    with pytest.raises(ValueError) as error:
        gx.check_cone(Careless())
    for words in ("self-concordant", "`gradient` disagrees", "conjugate", "parameter"):
        assert words in str(error.value)
    assert "convex" not in str(error.value)
