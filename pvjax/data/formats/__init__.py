"""Readers of label files and calibration files, with one module per format.

`labels` recognises a label file's format and calls its reader. `syntax` and `fields` hold the
parsing that the readers share. Throughout, `name` is a file's name, and `where` is a place in a
file, such as "a.xml, line 3". Error messages start with one of them.
"""
