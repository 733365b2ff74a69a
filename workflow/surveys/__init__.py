"""From a survey's or an audit's records to a table of direct estimates."""
