"""One column or table: codes, labels and written numbers."""
