"""What every layer may use: errors, files, and the process itself. Nothing here is about SCOPE."""
