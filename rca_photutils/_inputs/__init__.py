"""From files on disk to stars: images, catalogues, detection and stamps."""
