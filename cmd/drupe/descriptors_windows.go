package main

// descriptorLimit returns 0, since Windows has no limit on open files that a server could reach.
func descriptorLimit() int { return 0 }
