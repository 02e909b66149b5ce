"""Steps map cell factors to new cell factors, and know their own derivatives."""
