"""Text files: unpacked, decoded, and cut into chunks of whole rows."""
