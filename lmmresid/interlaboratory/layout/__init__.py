"""From an organizer's file to one row for each result: its tables, their columns, and the roles of those."""
