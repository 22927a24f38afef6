"""Learning from data: polls."""
