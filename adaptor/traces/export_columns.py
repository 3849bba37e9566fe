"""The columns that `adaptor export` adds to the events' fields, and that the reader recognizes."""

BOOKKEEPING = "adaptor."
"""The prefix of every such column's name."""
ARM = "adaptor.arm"
SITUATION = "adaptor.situation"
REJECTION = "adaptor.rejection"
