"""Questions asked of a game or of an estimator, beyond one estimate."""
