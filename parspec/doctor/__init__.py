"""`doctor`: try each part of a machine for real, and say how to mend what fails."""
