"""The public calls, from checking options to storing values."""
