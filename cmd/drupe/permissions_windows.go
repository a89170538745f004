package main

// isLocked cannot tell on Windows short of writing.
func isLocked(string) bool { return false }
