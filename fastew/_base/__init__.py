"""What every layer shares: errors, types, checks of arguments, and text tables."""
