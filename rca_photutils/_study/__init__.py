"""The PSF comparison and shape-measurement study of Schmitz et al. 2020, sections 5 and 6."""
