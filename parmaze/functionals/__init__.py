"""Formulas, one file a functional. Nothing here knows a grid, a rank or a compiled kernel."""
