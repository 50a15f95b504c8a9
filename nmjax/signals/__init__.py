"""Correlations, spectra and counting statistics, from operators inserted into a state."""
