"""Weighted linear, logistic and Poisson regression, with design-based standard errors."""
