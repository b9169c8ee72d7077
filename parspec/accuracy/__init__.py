"""`--accuracy`: solves a case on finer and finer grids, until its answers have settled."""
