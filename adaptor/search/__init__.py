"""The search strategies, and the parts that they share."""
