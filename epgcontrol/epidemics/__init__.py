"""Epidemics: how a disease runs at a given transmission rate."""
