"""`grasp`: a guided sweep, after Copper (Silva, Netto and Cunha)."""
