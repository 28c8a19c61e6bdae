"""The bits that a joint fit adds to ``flags``."""

ONE_IMAGE = 2**20
OUTLIER = 2**21
CLOUD = 2**24

MEANINGS = {
    ONE_IMAGE: "it shows in one image only",
    OUTLIER: "an image that disagrees with all the others is left out of its mean",
    CLOUD: "a patch of cloud dimmed it, and was measured on its neighbours",
}
