"""Recorded events as the system."""
