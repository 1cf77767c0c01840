"""What a sweep would cost on a machine that is not this one."""
