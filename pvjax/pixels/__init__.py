"""Read picture and video files as arrays. `decoding.decode` is the one decoder of pictures."""
