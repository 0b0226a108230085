"""The classic local methods, which threshold each pixel by the window around it."""
