"""Star fields whose PSF is known exactly, and a model's errors against that truth."""
