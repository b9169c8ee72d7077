"""The command line: a small file for each command, which parses, calls and prints."""
