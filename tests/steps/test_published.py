"""The paper preset against the tables of Zhou and Sun (2007) and Han, Sun and Dang (2010)."""

import functools

import numpy as np
import pytest

import negcurv
from negcurv.experiments.published import read_table
from negcurv.steps import bracket

ZHOU_SUN = read_table("zhou-sun")
HAN_SUN_DANG = read_table("han-sun-dang")

load = functools.cache(functools.partial(negcurv.problems.load, source="builtin"))


def run(row, method, memory, moved=0.0):
    problem = load(row["problem"], int(row["n"]))
    x0 = 10 ** int(row.get("level", 0)) * problem.x0 * (1 + moved)
    return negcurv.solve(problem, x0=x0, method=method, preset="paper", memory=memory)


def assert_published_counts(result, row, memory):
    ours = {"nf": result.nfev, "ng": result.njev, "ni": result.curvature_found}
    legible = {key: int(cell) for key in ours if (cell := row[f"{key}_m{memory}"])}
    assert result.success and len(legible) >= 2
    assert {key: ours[key] for key in legible} == legible


def runs(table, memories, keeps):
    return [
        pytest.param(row, m, id=f"{row['problem']}-n{row['n']}-L{row.get('level', 0)}-M{m}")
        for row in table
        for m in memories
        if keeps(row, m)
    ]


def repeats(row, memory):
    """Say whether a row of Zhou and Sun is short and steady enough to reproduce."""
    name = row["problem"]
    if name == "trigonometric":
        return row["n"] == "40"
    if name.startswith("scaled-"):
        return memory == 10
    return name not in ("powell-badly-scaled", "penalty-2", "gulf")


@pytest.mark.parametrize(("row", "memory"), runs(ZHOU_SUN, (0, 10), repeats))
def test_armijo_takes_the_published_counts(row, memory):
    assert_published_counts(run(row, "armijo", memory), row, memory)


def has_value(row, memory):
    return row[f"f_m{memory}"] not in ("", "-")


@pytest.mark.parametrize(("row", "memory"), runs(HAN_SUN_DANG, (0, 6), has_value))
def test_wolfe_reaches_the_published_final_value(row, memory):
    result, published = run(row, "wolfe", memory), float(row[f"f_m{memory}"])
    assert result.success
    if row["problem"] == "penalty-2":
        # The paper's value is below the minimum that Moré, Garbow and Hillstrom give.
        assert result.fun == pytest.approx(2.9366e-4, rel=1e-3) and published < 1e-5
    elif row["problem"] == "trigonometric":
        # It has many local minimizers, all with f near 0.
        product = functools.partial(load(row["problem"], int(row["n"])).hessp, result.x)
        assert np.linalg.eigvalsh(list(map(product, np.eye(result.x.size))))[0] > 0
        assert result.fun < 1e-5
    elif row["problem"] == "biggs-exp6" and memory:
        # Two of its terms start equal. The last digits decide how they part, and so whether the
        # nonmonotone run ends at the published minimum or, one time in five, at the global one.
        moves = 1e-14 * np.random.default_rng(0).uniform(-1, 1, (16, result.x.size))
        results = [result, *(run(row, "wolfe", memory, moved) for moved in moves)]
        values = [each.fun for each in results if each.fun > 1e-5]
        assert all(each.success for each in results) and len(values) >= 4
        assert values == pytest.approx([published] * len(values), rel=1e-2)
    else:
        assert result.fun == pytest.approx(published, rel=1e-2, abs=1e-8)


def shows_only_unit_steps(row, memory):
    counts = [row[f"{key}_m{memory}"] for key in ("nf", "ng")]
    return counts[0] == counts[1] not in ("", "-") and row["problem"] != "penalty-2"


@pytest.mark.parametrize(("row", "memory"), runs(HAN_SUN_DANG, (0, 6), shows_only_unit_steps))
def test_wolfes_published_counts_need_a_looser_delta_than_the_paper_states(
    monkeypatch, row, memory
):
    monkeypatch.setattr(bracket, "_PUBLISHED_DELTA", 0.8)
    assert_published_counts(run(row, "wolfe", memory), row, memory)
