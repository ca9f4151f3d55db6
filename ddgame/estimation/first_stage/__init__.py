"""Choice probabilities and transitions, estimated without the structural model."""
