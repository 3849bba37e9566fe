"""`active`: batch active learning with dynamic trees (ab-dynaTree)."""
