"""Files of measured values, as the field saves them."""
