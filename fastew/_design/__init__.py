"""How the sample was drawn: its strata, its clusters and their stages."""
