"""What PyInstaller cannot see: the modules that are imported by name, and the CUDA sources."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

# These are plugins of other programs, which would be packed along with them.
_LEFT_OUT = ("multithresh._napari", "multithresh._pyinstaller", "multithresh.ocrmypdf")

hiddenimports = [
    *collect_submodules("multithresh", lambda name: not name.startswith(_LEFT_OUT), "ignore"),
    *collect_submodules("imagecodecs", on_error="ignore"),  # which loads each codec by name
]
datas = collect_data_files("multithresh", includes=["**/*.cu", "**/*.cuh"])
