"""Scenarios: their files and series, and how they are loaded, checked and generated."""
