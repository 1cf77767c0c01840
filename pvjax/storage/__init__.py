"""Files that stay whole: safe writes, buckets, retries, leases and the cache."""
