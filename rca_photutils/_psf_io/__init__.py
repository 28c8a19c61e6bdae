"""PSF files: ours, PSFEx's, and grids of PSFs."""
