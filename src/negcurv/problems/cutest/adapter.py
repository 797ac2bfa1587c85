"""From a SIF file, a size and parameters to a problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from negcurv.problems.cutest.cache import built
from negcurv.problems.cutest.cards import Undecodable
from negcurv.problems.cutest.library import open_model
from negcurv.problems.cutest.scaling import FileSizes
from negcurv.problems.cutest.sif import SifFile, as_field
from negcurv.problems.errors import ProblemError, require_memory
from negcurv.problems.parameters import Parameters, checked_parameters
from negcurv.problems.problem import Problem

_VECTORS = 50  # a low estimate of CUTEst's own arrays


def load_sif(sif: SifFile, n: int | None, params: Mapping[str, Any]) -> Problem:
    """Return the problem of `sif` with these parameters, refusing it if its size is not `n`."""
    values = checked_parameters(sif.name, params, sif.kinds)
    if n is not None:
        require_memory(sif.name, n, _VECTORS)
    model, fixed = open_model(sif.name, built(sif.name, sif.with_values(values)))
    if n not in (None, model.x0.size):
        raise ProblemError(
            f"{sif.name} has {model.x0.size} free variables here, not n = {n}. {_advice(sif)}"
        )
    notes = [
        f"{key} is rounded to {as_field(value)}, to fit in a SIF file."
        for key, value in values.items()
        if float(as_field(value)) != value
    ]
    if fixed:
        notes.append(f"{sif.name} fixes {fixed} of its variables; x holds the others.")
    return model.as_problem(sif.name, "cutest", tuple(notes))


def load_sized(sif: SifFile, n: int | None, params: Mapping[str, Any]) -> Problem:
    """Return the problem of a file that we do not know, with `n` variables."""
    values = sized(sif, n, params)
    problem = load_sif(sif, n, values)
    return replace(problem, notes=(*size_notes(sif, n, values, params), *problem.notes))


def size_notes(
    sif: SifFile, n: int | None, values: Parameters, params: Mapping[str, Any]
) -> list[str]:
    """Return a note if `sized` chose more `values` than the size parameter: they change f."""
    given = checked_parameters(sif.name, params, sif.kinds)
    size, *following = [key for key in values if key not in given] or [""]
    return [
        f"For n = {n}, {sif.name} has {size} = {values[size]} and {key} = {values[key]}, in the "
        f"proportion that its file lists. The file's own {key} is {sif.default(key)}. Give the "
        f"parameter {key} to choose it."
        for key in following
    ]


def sized(sif: SifFile, n: int | None, params: Mapping[str, Any]) -> Parameters:
    """Return `params` with those that give `n` variables, for a file that we do not know."""
    values = checked_parameters(sif.name, params, sif.kinds)
    if n is None:
        return values
    require_memory(sif.name, n, _VECTORS)
    try:
        scaling = FileSizes(sif, values)
    except Undecodable:  # Free format, or a fault that the decoder will explain.
        return _sized_by_trial(sif, n, values)
    if scaling.parameter is None and (own := scaling.default_n()) != n:
        if any(kind is int for kind in map(sif.kinds.get, values)):
            raise ProblemError(
                f"These parameters give {sif.name} n = {own}, not n = {n}. Give only one."
            )
        raise ProblemError(f"{sif.name} cannot have n = {n}: its only size is n = {own}.")
    return scaling.values_for(n) if scaling.parameter else values


def _sized_by_trial(sif: SifFile, n: int, values: Parameters) -> Parameters:
    if "N" not in values and (least := sif.least("N")):
        # N can be the side of a matrix: a small build tells, before a huge one is tried.
        size = load_sif(sif, None, values | {"N": least}).n
        if size != least:
            raise ProblemError(
                f"N = {least} gives {sif.name} {size} variables, so n cannot be set directly. "
                f"{_advice(sif)}"
            )
        values["N"] = n
    return values


def _advice(sif: SifFile) -> str:
    if not sif.kinds:
        return "It has no parameter to change its size."
    return f"Give its parameters instead of n: {', '.join(sif.kinds)}."
