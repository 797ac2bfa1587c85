"""Results that 0.3.0 pickled name their `hess_inv` here."""

from negcurv.second_order.inverse import InverseHessian

__all__ = ["InverseHessian"]
