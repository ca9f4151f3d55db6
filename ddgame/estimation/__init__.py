"""From a game and a panel to estimates with standard errors."""
