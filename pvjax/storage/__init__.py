"""Files on disks and in buckets: safe writes, text decoding, retries, leases and the cache."""
