"""Tells PyInstaller what a packed program needs. It finds this folder by an entry point."""

import os


def hook_folders() -> list[str]:
    """Return the folder that holds the hook."""
    return [os.path.dirname(__file__)]
