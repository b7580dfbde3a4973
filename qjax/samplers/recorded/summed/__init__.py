"""The exact likelihood of a Markov model of real days, with varying servers summed out.

At a first-come-first-served station, the log gives the line at every moment, so only the count of
servers is hidden. Its values in each gap make a lattice, and the likelihood's own kernel scans
that, with the days side by side.
"""
