"""The ions on a grid: structure factors, their potential and the Ewald sum."""
