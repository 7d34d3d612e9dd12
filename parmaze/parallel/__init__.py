"""The ranks of a calculation: what they agree on, and how they share the atoms."""
