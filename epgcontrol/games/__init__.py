"""Games: an epidemic, the strategies by which people act on it, and what those cost."""
