"""The matrices U, which say how domains resemble one another."""
