"""From formula text to programs that evaluate and differentiate it."""
