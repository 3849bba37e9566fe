"""Traces: recorded events in a user's file. This package reads, analyzes and writes them."""
