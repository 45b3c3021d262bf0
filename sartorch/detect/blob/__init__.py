"""The multiscale detector, which finds blobs and classifies their chips."""
