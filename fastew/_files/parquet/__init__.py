"""Add columns to Parquet files without decoding the others."""
