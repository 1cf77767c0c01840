"""The tables and sentences of a report, as plain text that each document formats itself."""
