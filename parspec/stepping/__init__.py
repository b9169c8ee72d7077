"""Time schemes, the Picard iteration and step control."""
