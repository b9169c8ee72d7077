"""What each command does, from a case to a result folder."""
