"""One file per brain model: parameters, spectrum, stability. Physics only."""
