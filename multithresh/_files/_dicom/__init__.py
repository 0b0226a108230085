"""Reading DICOM, through pydicom.

Only what gives the pixels their meaning is taken from a file, and no text of its own is ever shown.
"""
