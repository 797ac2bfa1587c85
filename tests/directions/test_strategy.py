"""The choice of the next step on tables of work done, with no objective."""

import itertools
import math
from dataclasses import replace

import pytest

from negcurv.directions import strategy
from negcurv.directions.strategy import FACTORED, SUGGESTED, Knowledge, Plan, Work, cg_limit, choose
from negcurv.precondition.structure import Form
from negcurv.tuning import Tuning

# The tables rest on these values, whatever the default's are.
TUNING = Tuning(
    slow_steps=100,
    backoff=4,
    slow_run_wait=1.5,
    first_band_probe=3,
    first_pattern_probe=20,
)
BAND = Work(structure=SUGGESTED, form=Form.BAND, price=6, run_length=2)
PATTERN = replace(BAND, form=Form.UNKNOWN_PATTERN, price=30)
DENSE = replace(BAND, form=Form.DENSE, price=5, remaining=0)
OLD = Work(structure=FACTORED, price=6, complete=True, unshifted=True)
EXACT = replace(OLD, fresh=True)


@pytest.mark.parametrize(
    ("work", "changes", "plan"),
    [
        (Work(), {}, "QUASI_NEWTON_STEP"),
        (Work(), {"slow_steps": 99}, "QUASI_NEWTON_STEP"),
        (Work(), {"slow_steps": 100}, "CG"),
        (Work(returns=1), {"slow_steps": 399}, "QUASI_NEWTON_STEP"),
        (Work(returns=1), {"slow_steps": 400}, "CG"),
        (Work(next_probe=3), {"cost": 2, "run_length": 2}, "QUASI_NEWTON_STEP"),
        (Work(next_probe=3), {"cost": 3, "run_length": 2}, "PROBE"),
        (Work(next_probe=3), {"cost": 3, "run_length": 1}, "QUASI_NEWTON_STEP"),
        (Work(next_probe=0), {"forced": True}, "PROBE"),
        (BAND, {"cost": 1000, "run_length": 5}, "QUASI_NEWTON_STEP"),
        (BAND, {"run_length": 6}, "FACTOR"),
        (PATTERN, {"forced": True, "run_length": 0}, "FACTOR"),
        (PATTERN, {"cost": 119}, "QUASI_NEWTON_STEP"),
        (PATTERN, {"cost": 120}, "FACTOR"),
        (PATTERN, {"cost": 44, "run_length": 15}, "QUASI_NEWTON_STEP"),
        (PATTERN, {"cost": 45, "run_length": 15, "remaining": 60}, "FACTOR"),
        (PATTERN, {"cost": 45, "run_length": 15, "remaining": 59}, "QUASI_NEWTON_STEP"),
        (DENSE, {"cost": 1000, "full_memory": True, "slow_steps": 99}, "QUASI_NEWTON_STEP"),
        (DENSE, {"cost": 100, "full_memory": True, "slow_steps": 100}, "FACTOR"),
        (DENSE, {"cost": 20, "full_memory": False}, "FACTOR"),
        (EXACT, {"wasted": 100}, "DIRECT_STEP"),
        (EXACT, {"complete": False}, "CG"),
        (EXACT, {"unshifted": False}, "CG"),
        (OLD, {"wasted": 4}, "CG"),
        (OLD, {"wasted": 5}, "FACTOR"),
        (OLD, {"doubted": True}, "FACTOR"),
    ],
)
def test_the_plan_for_a_step(work, changes, plan):
    work = replace(work, **changes)
    assert choose(work, TUNING, True) is Plan[plan]
    assert choose(work, TUNING, False) is Plan["CG" if plan == "QUASI_NEWTON_STEP" else plan]


def test_cg_confirms_the_fourth_exact_step_and_its_doubles():
    plans = {k + 1: choose(replace(EXACT, exact_steps=k), TUNING, True) for k in range(40)}
    assert [k for k, plan in plans.items() if plan is Plan.CG] == [4, 8, 16, 32]


@pytest.mark.parametrize(
    ("work", "due", "plan"),
    [
        (Work(next_probe=3, cost=1000), 20, "PROBE"),
        (Work(next_probe=3, failures=2), 320, "PROBE"),
        (Work(next_probe=0, forced=True), 0, "PROBE"),
        (BAND, 20, "FACTOR"),
        (PATTERN, 120, "FACTOR"),
        (replace(PATTERN, form=Form.KNOWN_PATTERN), 30, "FACTOR"),
        (replace(PATTERN, forced=True), 0, "FACTOR"),
        (replace(OLD, wasted=5), 0, "FACTOR"),
    ],
)
def test_only_the_length_of_a_check_justifies_more_work_in_it(work, due, plan):
    assert strategy.choose_for_check(work, TUNING, due) is Plan[plan]
    if due:
        assert strategy.choose_for_check(work, TUNING, due - 1) is Plan.CG
        assert cg_limit(work, TUNING, checked=5) == due - 5


def test_without_probes_nothing_interrupts_cg():
    work = Work(cost=1e6, run_length=1000)
    assert choose(work, TUNING, False) is strategy.choose_for_check(work, TUNING, 10**6) is Plan.CG
    assert cg_limit(work, TUNING) == cg_limit(work, TUNING, checked=10**6) == math.inf


@pytest.mark.parametrize(
    ("work", "limit"),
    [
        (Work(next_probe=3), 4),
        (Work(next_probe=100, cost=10), 90),
        (Work(next_probe=100, cost=80), 80),
        (PATTERN, 62),
        (OLD, 13),
        (EXACT, 52),
        (replace(EXACT, complete=False), math.inf),
    ],
)
def test_the_limit_on_a_cg_run(work, limit):
    assert cg_limit(work, TUNING) == limit


def test_failed_probes_wait_ever_longer():
    waits = [strategy.next_probe(Work(cost=50, failures=k), TUNING) - 50 for k in range(4)]
    assert waits == [0, 60, 300, 1260]
    early = Work(cost=3), Work(cost=3, forced=True)
    assert [strategy.next_probe(work, TUNING) for work in early] == [20, 3]


def test_each_plan_has_what_it_needs_and_no_factor_is_made_twice_at_a_point():
    both = False, True
    grid = {
        "structure": Knowledge,
        "form": Form,
        "cost": (0, 500),
        "run_length": (0, 50),
        "next_probe": (0, math.inf),
        "wasted": (0, 50),
        **dict.fromkeys(("forced", "fresh", "complete", "unshifted", "doubted"), both),
    }
    for values in itertools.product(*grid.values()):
        work = Work(price=6, **dict(zip(grid, values, strict=True)))
        before = replace(work)
        allowed = {
            Knowledge.UNKNOWN: {Plan.PROBE} if work.next_probe == 0 else set(),
            SUGGESTED: {Plan.FACTOR},
            FACTORED: {Plan.DIRECT_STEP} if work.fresh else {Plan.FACTOR},
        }[work.structure] | {Plan.CG}
        assert choose(work, TUNING, False) in allowed
        assert strategy.choose_for_check(work, TUNING, 25) in allowed - {Plan.DIRECT_STEP}
        assert min(cg_limit(work, TUNING), cg_limit(work, TUNING, 25)) >= 1 and work == before
