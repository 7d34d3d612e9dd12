"""The engine that evaluates the formulas of `functionals/` on a grid: one file a shape."""
