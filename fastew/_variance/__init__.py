"""The chain's derivative, the sample design, and replicates."""
