package main

// descriptorLimit is 0, since Windows has none that a server could reach.
func descriptorLimit() int { return 0 }
