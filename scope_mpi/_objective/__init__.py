"""What is minimised: each fact about a loss or a penalty has its one home here."""
