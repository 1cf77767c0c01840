"""The networks. `table` names their sizes."""
