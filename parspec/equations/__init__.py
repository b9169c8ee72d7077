"""The equations as pointwise formulas. They know no solver."""
