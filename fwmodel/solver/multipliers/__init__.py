"""The method of multipliers, for h."""
