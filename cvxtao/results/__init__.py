"""What calls return, and the one way from slots to a `Result`."""
