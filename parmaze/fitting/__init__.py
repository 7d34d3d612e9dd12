"""`parmaze fit`: local potentials from frames that carry a Kohn-Sham code's forces."""
