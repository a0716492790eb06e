"""Block matching and 3-D filtering (Dabov, Foi, Katkovnik and Egiazarian, 2007)."""
