package backup

// giveAway does nothing, since a file on Windows inherits its folder's permissions.
func (*target) giveAway(string) {}
