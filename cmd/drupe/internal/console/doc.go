// Package console is the drupe command's link to the terminal and the process around it: the standard
// streams and the environment (Process), progress bars, text that is safe to print, and exit codes.
package console
