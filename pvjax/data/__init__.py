"""From files to batches: one decoder, catalogs of sources, splits and the Grain loader."""
