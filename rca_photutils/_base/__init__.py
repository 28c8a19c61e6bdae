"""What every layer shares: errors, limits, optional imports and safe writing."""
