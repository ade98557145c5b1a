"""The smooth part f: functions with derivatives, and their sum over linear maps."""
