"""What a solve returns. Nothing here solves."""
