"""The methods, and the catalogue that lists them."""
