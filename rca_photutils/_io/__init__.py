"""Reading images and catalogues.

`inputs` loops over a user's files. An image goes from `chips` through `fits_images` to `image`. A
catalogue goes from `formats` through `catalogs` to `placing`.

A new instrument is an entry in `instruments`, a new kind of catalogue file is a reader in
`formats`, and another program's names for positions go in `columns`.
"""
