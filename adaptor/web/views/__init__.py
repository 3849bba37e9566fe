"""What the templates show, in words and rows."""
