"""What each record does to an estimate through the chain, and the ways to add that up."""
