"""Residual checks for linear mixed models, with simultaneous tolerance bands."""
