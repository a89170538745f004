package main

// isInaccessible returns false, since on Windows only a write could tell.
func isInaccessible(string) bool { return false }
