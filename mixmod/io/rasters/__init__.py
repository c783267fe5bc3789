"""Images, read by window."""
