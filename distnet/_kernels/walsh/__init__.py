"""Digital nets, their spectra, and Walsh series."""
