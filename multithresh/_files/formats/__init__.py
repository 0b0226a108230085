"""The readers and writers of each format. `format_table.py` lists them."""
