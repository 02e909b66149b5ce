"""Where the records are: in memory, in files, or in an engine."""
