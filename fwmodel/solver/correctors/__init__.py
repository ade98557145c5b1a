"""Correctors propose a better point after the paper's step."""
