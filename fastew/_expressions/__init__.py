"""A small language for new columns, conditions and figures. Its text is never run as code."""
