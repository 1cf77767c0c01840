"""What a network is trained for: each task brings its data, a loss, a decoder and metrics."""
