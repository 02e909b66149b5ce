"""Any figure that is written as an expression of aggregates."""
