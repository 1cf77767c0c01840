"""One compiled step, one loop, its checkpoints and the devices that it runs on."""
