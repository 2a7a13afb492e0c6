"""k flats of dimension r."""
