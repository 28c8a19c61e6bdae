"""Sizes beyond which input is refused before anything is allocated."""

MAX_IMAGE_PIXELS = 2**30  # 32768 x 32768, over ten times the largest single detector
MAX_STARS = 1_000_000
MAX_CATALOG_BYTES = 2**30  # of text; a kilobyte a row at the limit on stars
MIN_STARS = 3  # with fewer, an outlier cannot be told from the PSF
MAX_STAMP_SIZE = 255
MIN_STAMP_SIZE = 5
MAX_OVERSAMPLING = 16
MAX_COMPONENTS = 64
MAX_FRAMES = 5000  # chips times exposures in one model; each pair costs memory, even with no star
