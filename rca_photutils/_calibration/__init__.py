"""From fluxes to what a paper quotes: zero points, magnitudes, metadata and completeness."""
