"""The setting: an epidemic, and the strategies that act on it."""
