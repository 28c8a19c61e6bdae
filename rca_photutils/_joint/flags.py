"""The bits that a joint fit adds to ``flags``."""

from .._photometry import flags

ONE_IMAGE = 2**20
OUTLIER = 2**21
CLOUD = 2**24

MEANINGS = {
    ONE_IMAGE: "it shows in one image only",
    OUTLIER: "an image that disagrees with all the others is left out of its mean",
    CLOUD: "a patch of cloud dimmed it, and was measured on its neighbours",
}
UNCLEAN = flags.SATURATED | flags.EXTENDED | flags.POOR_FIT  # such a flux changes with the seeing
OF_THE_HOST = flags.EXTENDED | flags.POOR_FIT | flags.UNCONVERGED | flags.NOT_POSITIVE
