"""Two-time correlations and spectra, by the regression theorem."""
