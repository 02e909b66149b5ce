"""A variance from its parts: the stages of the design, replicates and reference surveys."""
