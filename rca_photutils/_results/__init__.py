"""What a photometry returns: its rows, its light curves and its files."""
