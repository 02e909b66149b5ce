"""Formulas, model matrices, and regression on cells."""
