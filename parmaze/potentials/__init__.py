"""Local pseudopotentials: built in, and read from published files. Readers raise ValueError with what is wrong."""
