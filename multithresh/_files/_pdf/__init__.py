"""PDF: pdfium says what a page shows, and pikepdf gives and takes its parts."""
