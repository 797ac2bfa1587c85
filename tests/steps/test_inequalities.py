"""Each accepted step against its paper, with every number recomputed from f, g and H."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose
from steps.surfaces import VALLEY, WELLS, Surface, wells

from negcurv.directions.descent import Descent
from negcurv.methods import FINDERS
from negcurv.solver.stepper import Stepper


class Move(NamedTuple):
    """One step. Only the directions `s` and `d` and the length `alpha` are the solver's word."""

    surface: Surface
    x: np.ndarray
    new: np.ndarray
    s: np.ndarray
    d: np.ndarray | None
    alpha: float
    kind: str
    reference: float

    @property
    def g(self):
        return self.surface.g(self.x)

    @property
    def h(self):
        return self.surface.h(self.x)

    @property
    def rounding(self):
        return 1e-12 * (1 + abs(self.reference))

    def falls(self, step, amount):
        return self.surface.f(self.x + step) <= self.reference + amount + self.rounding

    def misses(self, step, amount):
        return self.surface.f(self.x + step) > self.reference + amount - self.rounding

    def is_step(self, step):
        return np.allclose(self.x + step, self.new, rtol=1e-12, atol=1e-12)

    def curve(self):
        """Return d at the length that the step shows it had, and g·s + ½ dᵀHd."""
        d = np.zeros_like(self.x)
        if self.d is not None:
            d = self.d * (self.d @ (self.new - self.x - self.alpha**2 * self.s)) / self.alpha
            assert d @ self.h @ d < 0 and self.g @ d <= 1e-12 * norm(self.g)
        assert self.is_step(self.alpha**2 * self.s + self.alpha * d)
        return d, self.g @ self.s + d @ self.h @ d / 2


@pytest.fixture
def moves(monkeypatch):
    """Return a function that yields every step of several runs."""
    pairs = []

    def recording(method):
        def recorded(*arguments):
            pair = method(*arguments)
            pairs.append((pair.s.copy(), pair.d and pair.d.vector.copy()))
            return pair

        return recorded

    def escape(stepper, point, pair, noise, search=Stepper.escape):
        return search(stepper, point, recording(lambda: pair)(), noise)

    # Every step then has a pair. `test_unit_steps.py` shows that this changes none of them.
    monkeypatch.setattr(Descent, "next_from_pairs", lambda _: False)
    monkeypatch.setattr(Descent, "find", recording(Descent.find))
    monkeypatch.setattr(Stepper, "escape", escape)

    def run(method, directions, memory=0, preset="paper"):
        random = np.random.default_rng(0)
        surfaces = (VALLEY, 1.5), (WELLS, 0.4), (wells([1, 2, 30], radius=9), 0.5)
        for surface, spread in surfaces:
            for x0 in spread * random.standard_normal((4, surface.n)):
                pairs.clear()
                options = {"directions": directions, "memory": memory, "maxiter": 60, "gtol": 1e-5}
                result, path = surface.minimize(x0, method=method, preset=preset, **options)
                assert result.status in (0, 1) and len(pairs) == result.nit
                values = list(map(surface.f, path))
                for k, row in enumerate(result.history[1:]):
                    reference = max(values[max(k - memory, 0) : k + 1])
                    step = row["step"], row["direction"], reference
                    yield Move(surface, path[k], path[k + 1], *pairs[k], *step), k

    return run


def is_power(alpha, base):
    return np.log(alpha) / np.log(base) == pytest.approx(round(np.log(alpha) / np.log(base)))


def check_step_3(move):
    def wanted(alpha):
        return 1e-3 * (alpha * move.g @ move.s + alpha**2 / 2 * min(0, move.s @ move.h @ move.s))

    alpha = move.alpha
    assert move.is_step(alpha * move.s) and alpha <= 1 and is_power(alpha, 2)
    assert move.falls(alpha * move.s, wanted(alpha))
    assert alpha == 1 or move.misses(2 * alpha * move.s, wanted(2 * alpha))


every_finder = pytest.mark.parametrize("directions", FINDERS)


@every_finder
def test_adaptive_steps_obey_gould_2_1_to_2_5(moves, directions):
    seen = Counter()
    for move, k in moves("adaptive", directions):
        g, h, s, d, alpha = move.g, move.h, move.s, move.d, move.alpha
        if k == 0:
            sigma = 1.0
        if d is None or g @ s / norm(s) <= 2 * (g @ d + d @ h @ d / 2):
            assert move.kind == "s"
            check_step_3(move)
            seen["s alone" if d is None else "s preferred"] += 1
            continue
        assert move.kind == "d" and move.is_step(alpha * d) and norm(d) == pytest.approx(1)
        trials = np.array([alpha, 2 * alpha, sigma])
        wanted = 1e-3 * (trials * (g @ d) + trials**2 / 2 * (d @ h @ d))
        assert move.falls(alpha * d, wanted[0]) and move.misses(2 * alpha * d, wanted[1])
        assert is_power(alpha, 2) and (alpha >= sigma) == move.falls(sigma * d, wanted[2])
        seen[np.sign(alpha - sigma)] += 1
        sigma = alpha
    assert set(seen) == {"s alone", "s preferred", -1, 0, 1}


@every_finder
def test_default_adaptive_steps_keep_the_papers_decrease(moves, directions):
    seen = set()
    for move, _ in moves("adaptive", directions, preset=None):
        p = move.alpha * (move.s if move.kind == "s" else move.d)
        assert move.is_step(p) and move.g @ p <= 1e-12
        assert move.falls(p, 1e-3 * (move.g @ p + min(p @ move.h @ p, 0) / 2))
        seen.add((move.kind, np.sign(move.alpha - 1)))
    assert seen >= {("s", -1), ("s", 0), ("s", 1), ("d", -1)}


@every_finder
def test_curvilinear_steps_halve_alpha_squared_along_a_unit_d(moves, directions):
    lengths = set()
    for move, _ in moves("curvilinear", directions):
        if move.d is None:
            check_step_3(move)
            continue
        (d, curvature), t = move.curve(), move.alpha**2
        assert norm(d) == pytest.approx(1) and t <= 1 and is_power(t, 2)
        assert move.falls(t * move.s + t**0.5 * d, 1e-3 * t * curvature)
        assert t == 1 or move.misses(2 * t * move.s + (2 * t) ** 0.5 * d, 2e-3 * t * curvature)
        lengths.add(round(t, 12))
    assert {1, 0.5} <= lengths


@every_finder
@pytest.mark.parametrize("memory", [0, 10])
def test_armijo_steps_take_the_least_i_that_meets_zhou_sun_2_4(moves, directions, memory):
    rises = retreats = 0
    for move, _ in moves("armijo", directions, memory):
        (d, curvature), t = move.curve(), move.alpha**2
        assert t <= 1 and is_power(t, 2)
        assert move.falls(t * move.s + t**0.5 * d, 1e-3 * t * curvature)
        assert t == 1 or move.misses(2 * t * move.s + (2 * t) ** 0.5 * d, 2e-3 * t * curvature)
        if directions == "eigen":
            assert d @ move.h @ d == pytest.approx(-(min(eigvalsh(move.h)[0], 0) ** 2))
        rises += move.surface.f(move.new) > move.surface.f(move.x)
        retreats += t < 1 and move.d is not None
    assert retreats and bool(rises) == bool(memory)


@every_finder
@pytest.mark.parametrize("memory", [0, 6])
@pytest.mark.parametrize("method", ["wolfe", "goldstein"])
def test_bracketed_steps_meet_both_conditions_of_han_sun_dang(moves, method, directions, memory):
    sides = set()
    for move, _ in moves(method, directions, memory):
        (d, curvature), alpha = move.curve(), move.alpha
        assert 0 < alpha <= 10 and move.falls(move.new - move.x, 0.1 * alpha**2 * curvature)
        sides.add(np.sign(alpha - 1))
        if alpha == 10:
            continue
        if method == "wolfe":
            slope = move.surface.g(move.new) @ (2 * alpha * move.s + d)
            assert slope >= 0.2 * (move.g @ d + 2 * alpha * curvature) - move.rounding
        else:
            change = move.surface.f(move.new) - move.surface.f(move.x)
            assert change >= 0.9 * alpha**2 * curvature - move.rounding
    assert sides == {-1, 0, 1}


@pytest.mark.parametrize("directions", ["eigen", "bunch-parlett"])
def test_mukai_polak_steps_follow_their_steps_1_to_9(moves, directions):
    seen = set()
    for move, _ in moves("mukai-polak", directions):
        g, h, alpha, first = move.g, move.h, move.alpha, 1.0
        least = eigvalsh(h)[0]
        if least > 0:
            p = move.s
            assert_allclose(h @ p, -g, atol=1e-9 * norm(g))
        else:
            p = move.d - g
            assert norm(move.d) == pytest.approx(1) and g @ move.d <= 0
            if directions == "eigen":
                assert move.d @ h @ move.d == pytest.approx(least)
            while p @ h @ p > 0 and first > -(g @ p) / (p @ h @ p):
                first /= 2
        model = [t * g @ p + t**2 / 2 * p @ h @ p for t in (alpha, 2 * alpha)]
        assert move.is_step(alpha * p) and alpha <= first and is_power(alpha, 2)
        assert move.falls(alpha * p, model[0] / 2)
        assert alpha == first or move.misses(2 * alpha * p, model[1] / 2)
        seen.add("newton" if least > 0 else "cut" if first < 1 else "whole")
    assert seen == {"newton", "cut", "whole"}
