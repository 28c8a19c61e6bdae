"""Sizes beyond which input is refused before anything is allocated."""

MAX_IMAGE_PIXELS = 2**30  # 32768 x 32768, over ten times the largest single detector
MAX_STARS = 1_000_000  # their 21-pixel stamps and weights take 7 GB
MAX_CATALOG_BYTES = 2**30  # of text; a kilobyte a row at the limit on stars
MIN_STARS = 3  # with fewer, an outlier cannot be told from the PSF
SURE_STARS = 5  # the fewest that are no chance clump, and whose median no one blend can decide
MAX_STAMP_SIZE = 255  # holds the core of a PSF 50 pixels wide
MIN_STAMP_SIZE = 5  # a core of 3 x 3 pixels, and a border of sky
MAX_OVERSAMPLING = 16  # four times what the highest band limit needs
MAX_COMPONENTS = 64  # the paper uses 4
MAX_FRAMES = 5000  # chips times exposures in one model; each pair costs memory, even with no star
