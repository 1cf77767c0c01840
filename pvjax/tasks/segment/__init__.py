"""The segmentation task, which finds a mask per class in one image or in a pair of images."""
