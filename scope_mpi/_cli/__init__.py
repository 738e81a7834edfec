"""Arguments, messages and exit codes. There is no mathematics here."""
