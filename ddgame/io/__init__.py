"""Reading scenarios and panels, and writing results."""
