"""Fits from residuals, by a Levenberg-Marquardt loop on top of the solver's parts."""

from negcurv.least_squares.api import least_squares

__all__ = ["least_squares"]
