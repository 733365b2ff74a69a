"""What every layer uses: messages, a table's numbers and labels, and array helpers."""
