"""The networks, as plain Flax modules. `table` gives each size its name."""
