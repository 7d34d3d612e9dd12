"""A run's automatic choices: what is measured, what follows from it, and when to measure or choose again."""
