"""The saved format, and replacing a folder's results safely."""
