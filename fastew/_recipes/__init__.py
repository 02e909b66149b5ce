"""Recipes: the Python calls of a whole job, stored as TOML."""
