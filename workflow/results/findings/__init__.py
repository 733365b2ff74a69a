"""Warnings in plain words, each with what to do about it. A rule takes a fit and yields its findings."""
