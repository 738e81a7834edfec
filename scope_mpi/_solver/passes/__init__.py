"""What the Workers do. Only this folder reads the rows."""
