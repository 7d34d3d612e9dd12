"""A run's force, as a sum of terms."""
