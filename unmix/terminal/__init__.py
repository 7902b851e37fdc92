"""What the command shows. Internal."""
