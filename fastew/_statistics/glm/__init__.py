"""Weighted linear and logistic regression, with design-based standard errors."""
