"""The game as one player sees it: beliefs, transition, finite-dependence weights and the design."""
