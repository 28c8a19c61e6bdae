# Sheared galaxies seen through a fitted PSF model, at each one's own position.
#
#     galsim galaxies.yaml input.rca_psf.file_name=PSF.fits
#
# Set the size and the pixel scale to those of the image that the model was built from.

modules:
  - rca_photutils.galsim_config

input:
  rca_psf:
    file_name: psf.fits

psf:
  type: RCAPSF

gal:
  type: Exponential
  half_light_radius: {type: Random, min: 0.15, max: 0.4}
  flux: {type: Random, min: 5000, max: 50000}
  ellip:
    type: GBeta
    g: {type: Random, min: 0, max: 0.5}
    beta: {type: Random}
  shear: {type: G1G2, g1: 0.03, g2: 0}

stamp:
  draw_method: no_pixel  # the model already includes the pixel

image:
  type: Scattered
  size: 512
  pixel_scale: 0.1
  nobjects: 30
  noise: {type: Gaussian, sigma: 5}
  random_seed: 1
  nproc: 2

output:
  file_name: galaxies.fits
