"""Which parameters the measurements can determine, and which to estimate."""
