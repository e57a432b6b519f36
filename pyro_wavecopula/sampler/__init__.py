"""Hamiltonian Monte Carlo on many chains in lockstep: a log density in, chains out. It needs only torch."""
