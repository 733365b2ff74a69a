"""The tables, decisions and checks that follow from a fit's draws."""
