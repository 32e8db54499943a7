"""The errors of a fit beyond those from its Hessian."""
