"""Toplines and banners: what the questions are, their figures, and the files that show them."""
