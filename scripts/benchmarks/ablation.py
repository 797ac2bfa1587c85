"""The sets of problems on which a rule is switched off, and what becomes of each run."""

import statistics
import warnings
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import negcurv
from benchmarks import endings, meshes, saddles
from benchmarks.models import catalog
from benchmarks.models.workload import Workload
from benchmarks.race import OURS, Settings, measure
from benchmarks.random_models import Model
from benchmarks.verdicts import bifurcations, fit_families, fit_judge, saddle_judge
from negcurv import problems
from negcurv.backend.compiled import Array
from negcurv.problems.variants import shuffled

#: The cost at which a run of the default has failed.
BUDGET = 5000


class Outcome(NamedTuple):
    """One run. It is `wrong` if what it claims is known to be false."""

    cost: float
    solved: bool
    wrong: bool = False


#: Runs the solver on one problem, within a budget.
Case: TypeAlias = Callable[[float], Outcome]


def budget_after(default: Outcome) -> float:
    """Return the budget for a run without some rule, given the default's run."""
    return 4 * default.cost + 200 if default.solved else BUDGET


def cell(runs: Sequence[Outcome], defaults: Sequence[Outcome]) -> str:
    """Return the mean ratio of costs, and the changes in failures and in wrong verdicts.

    The ratio is for the problems that the default solves. A run that fails costs what it spent.
    """
    pairs = list(zip(runs, defaults, strict=True))
    ratio = statistics.geometric_mean(a.cost / b.cost for a, b in pairs if b.solved)
    changes = {
        "failed": sum(b.solved - a.solved for a, b in pairs),
        "wrong": sum(a.wrong - b.wrong for a, b in pairs),
    }
    notes = ", ".join(f"{count:+d} {word}" for word, count in changes.items() if count)
    return f"{ratio:.2f}" + (f" ({notes})" if notes else "")


def summary(runs: Sequence[Outcome]) -> str:
    """Return the mean cost, the failures and the wrong verdicts."""
    cost = statistics.geometric_mean(run.cost for run in runs if run.solved)
    failed, wrong = sum(not run.solved for run in runs), sum(run.wrong for run in runs)
    return f"{cost:.0f} ({failed} failed, {wrong} wrong, of {len(runs)})"


def _to_first_pass(model: Workload, budget: float, **keywords: Any) -> Outcome:
    run = measure(model, OURS, Settings(budget, keywords={"check_curvature": False, **keywords}))
    return Outcome(run.cost, run.solved)


def _to_the_end(model: Workload, budget: float) -> Outcome:
    run = measure(model, OURS, Settings(budget, keywords={"gtol": None}))
    return Outcome(run.total, run.solved)


def _from_saddle(model: Workload, budget: float) -> Outcome:
    result = negcurv.minimize(
        model.value_and_grad,
        model.x0,
        jac=True,
        hessp=model.hessp,
        gtol=model.gtol,
        maxfun=int(budget),
        max_products=int(budget),
    )
    verified = result.second_order == "verified"
    wrong = verified and saddles.is_saddle(model, result.x)
    return Outcome(result.nfev + result.nhev, verified, wrong)


class _NoisyModel(Model):
    """A model with errors of 1e-9 in f and 1e-4 in g, in its natural units."""

    def _errors(self, x: Array) -> Array:
        return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(x.size + 1)

    def fun(self, x: Array) -> float:
        return super().fun(x) + 1e-9 * self.factor * self._errors(x)[-1]

    def jac(self, x: Array) -> Array:
        # A variable that f ignores has no slope to be wrong about.
        g = super().jac(x)
        return g + 1e-4 * self.factor * self._errors(x)[:-1] * (g != 0) / self.unit


def _on_hard_input(model: Model, budget: float) -> Outcome:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = negcurv.minimize(
            model.fun,
            model.x0,
            jac=None if model.given == "fun" else model.jac,
            hessp=model.hessp if model.given == "hessp" else None,
            bounds=model.bounds,
            maxfun=int(budget),
        )
        wrong = model.fault(result) is not None
    cost = max(result.nfev, result.njev) + result.nhev * (model.given == "hessp")
    ended = result.success or not (model.is_solvable or result.status is negcurv.Status.MAXFUN)
    return Outcome(cost, ended, wrong)


def _to_an_ending(model: endings.Ending, budget: float) -> Outcome:
    """A success is wrong if a clearly lower f is known, or the run has seen one."""
    values = [model.least]

    def fun(x: Array) -> float:
        values.append(model.fun(x))
        return values[-1]

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = negcurv.minimize(fun, model.x0, jac=model.jac, maxfun=int(budget))
    wrong = result.success and result.fun - np.nanmin(values) > 0.01 * (1 + abs(result.fun))
    return Outcome(max(result.nfev, result.njev), result.success, bool(wrong))


def _to_rounding(model: Workload, budget: float) -> Outcome:
    """With gtol = 0 a run must notice that it can gain no more. The 1 keeps f clear of zero."""

    def both(x: Array) -> tuple[float, Array]:
        f, g = model.value_and_grad(x)
        return f + 1, g

    with np.errstate(all="ignore"):
        result = negcurv.minimize(both, model.x0, jac=True, gtol=0, maxfun=int(budget))
    return Outcome(result.nfev, result.status is not negcurv.Status.MAXFUN)


def _on_fit(case: fit_judge.FitCase, budget: float) -> Outcome:
    outcome, calls = fit_judge.judge(case, int(budget))
    return Outcome(calls, outcome == "solved", outcome.startswith("false"))


def _near_bifurcation(case: saddle_judge.SaddleCase, budget: float) -> Outcome:
    outcome, calls = saddle_judge.judge(case, int(budget))
    return Outcome(calls, outcome in ("left", "verified"), outcome == "falsely verified")


def _fits_with_jac() -> list[fit_judge.FitCase]:
    return [case for case in fit_judge.cases(fit_families.TUNED, range(3)) if case.mode == "jac"]


def _bifurcations() -> list[saddle_judge.SaddleCase]:
    """Return each family's cases either side of the critical load, but for its largest size."""
    families = [family._replace(sizes=family.sizes[:-1]) for family in bifurcations.TUNED]
    return [case for case in saddle_judge.cases(families) if case.load < 2]


def _workload(problem: problems.Problem) -> Workload:
    return Workload(
        problem.x0, lambda x: (problem.fun(x), problem.jac(x)), problem.hessp, 1e-5, problem.fun
    )


def _builtin(name: str, shuffle: bool = False) -> list[Workload]:
    loaded = (problems.load(problem, source="builtin") for problem in problems.names(name))
    return [_workload(shuffled(problem, 0) if shuffle else problem) for problem in loaded]


def _models(name: str) -> list[Workload]:
    return [catalog.load(model) for model in catalog.SETS[name]]


#: For each set, how a problem is run, and the function that loads the problems.
_SETS: dict[str, tuple[Callable[..., Outcome], Callable[[], Sequence[Any]]]] = {
    "table3": (_to_first_pass, partial(_builtin, "table3")),
    "shuffled": (_to_first_pass, partial(_builtin, "table3", shuffle=True)),
    "small": (_to_first_pass, partial(_builtin, "small")),
    "meshes": (_to_first_pass, lambda: [_workload(meshes.energy(g)) for g in meshes.GRAPHS]),
    "models": (_to_first_pass, partial(_models, "small")),
    "large": (_to_first_pass, partial(_models, "large")),
    "bounded": (_to_first_pass, partial(_models, "bounded")),
    "plain": (partial(_to_first_pass, preconditioner=None), partial(_builtin, "table3")),
    "table3-whole": (_to_the_end, partial(_builtin, "table3")),
    "small-whole": (_to_the_end, partial(_builtin, "small")),
    "saddles": (_from_saddle, lambda: [saddles.random_spectrum(2, seed) for seed in range(10)]),
    "hard": (_on_hard_input, lambda: [Model(seed) for seed in range(120)]),
    "noisy": (_on_hard_input, lambda: [_NoisyModel(seed) for seed in range(120, 180)]),
    "separable": (_to_an_ending, endings.separable),
    "singular": (_to_an_ending, endings.singular),
    "frequencies": (_to_an_ending, endings.frequencies),
    "distant": (_to_an_ending, endings.distant),
    "gtol-0": (_to_rounding, partial(_builtin, "small")),
    "fits": (_on_fit, _fits_with_jac),
    "bifurcations": (_near_bifurcation, _bifurcations),
}
SETS = tuple(_SETS)


def load(name: str) -> list[Case]:
    """Return the cases of a set, or raise `catalog.MissingPackage`."""
    run, loader = _SETS[name]
    return [partial(run, problem) for problem in loader()]
