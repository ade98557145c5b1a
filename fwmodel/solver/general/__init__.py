"""The loop over a general set, whose oracle is a library's."""
