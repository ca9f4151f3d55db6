"""Frozen descriptions of a game and of a panel. No files and no estimation."""
