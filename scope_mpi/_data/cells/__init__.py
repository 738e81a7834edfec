"""What a cell says: its number, word or time. Reading, typing and scoring all go by this."""
