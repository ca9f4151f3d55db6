"""Linear algebra, fitting and parallel execution. Nothing here knows any economics."""
