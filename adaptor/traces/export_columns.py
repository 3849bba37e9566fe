"""The columns that an export adds to the events' own, as far as the reader knows them."""

BOOKKEEPING = "adaptor."
"""Each of their names starts so."""
ARM = "adaptor.arm"
SITUATION = "adaptor.situation"
REJECTION = "adaptor.rejection"
