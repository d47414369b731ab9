"""Files and frames in, padded arrays out."""
