"""CSV and TSV: their encoding, their rows, their header, and writing them."""
