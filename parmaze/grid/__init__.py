"""The distributed grid: layouts, transforms and wave vectors."""
