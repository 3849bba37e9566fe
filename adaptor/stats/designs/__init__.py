"""Experimental designs."""
