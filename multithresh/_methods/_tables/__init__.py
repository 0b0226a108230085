"""What a global method decides on: tables of counts, on a picture's own grey steps."""
