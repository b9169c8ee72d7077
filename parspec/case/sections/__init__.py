"""A reader for each section of a case file."""
