"""Trained agents as policies, and policies' decisions as actions."""
