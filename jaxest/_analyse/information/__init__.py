"""What data can determine, and when to measure."""
