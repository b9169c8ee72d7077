"""What is measured from a state: the series, records, wall fluxes, errors and resolution."""
