"""Markov-perfect equilibria: solving, steady states and simulation."""
