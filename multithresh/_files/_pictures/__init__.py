"""Everyday pictures: PNG, JPEG and their kin through Pillow, and HEIC."""
