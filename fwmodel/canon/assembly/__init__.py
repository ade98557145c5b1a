"""Naming the sets, and splitting the graph into f, g and h."""
