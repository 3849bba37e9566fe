"""A Python function as the system."""
