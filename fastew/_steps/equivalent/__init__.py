"""A model's equivalent weights."""
