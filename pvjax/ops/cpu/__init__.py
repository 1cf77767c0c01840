"""All that is special to a CPU: rewrites, compiler options and allocator settings."""
