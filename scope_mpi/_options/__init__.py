"""The options: each is declared once, and every caller builds its interface from that."""
