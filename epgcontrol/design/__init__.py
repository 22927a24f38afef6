"""Choosing targets and gains."""
