"""Non-local means (Buades, Coll and Morel, 2005 and 2011)."""
